//! h2load: many requests at once, of which each must reach the app once and succeed.

use std::process::Command;

use serde_json::json;

use crate::gateway::{APP_PORT, Gateway, Scheme, authorization};
use crate::tools::{are_installed, run};

const REQUESTS: usize = 2000;
const UPLOAD_BYTES: usize = 3000;

fn every_request_succeeds(scheme: Scheme, protocol: &str) {
    if !are_installed(&["h2load"]) {
        return;
    }
    let gateway = Gateway::start(scheme);
    let app = gateway.http_app(json!({}));
    let upload = gateway.daemon.folder().join("upload");
    std::fs::write(&upload, [b'x'; UPLOAD_BYTES]).unwrap();

    for (method, flags) in [("GET", &[][..]), ("POST", &["--data", upload.to_str().unwrap()])] {
        let mut h2load = Command::new("h2load");
        h2load.args(["--clients=16", &format!("--requests={REQUESTS}"), "--connection-active-timeout=60"]);
        // In HTTP/1.1 this is the depth of the pipeline.
        h2load.arg("--max-concurrent-streams=8").args((protocol == "http/1.1").then_some("--h1"));
        h2load.arg(format!("--connect-to=127.0.0.1:{}", gateway.port));
        h2load.args(["--header", &authorization(&app)]).args(flags);
        let report = run(h2load.arg(gateway.origin(&app, APP_PORT) + "/"));

        let body_bytes = REQUESTS * "<!doctype html><title>App</title><h1>Port 8000</h1>".len();
        for fact in [
            format!("Application protocol: {protocol}\n"),
            format!(" {REQUESTS} succeeded, 0 failed, 0 errored, 0 timeout"),
            format!("status codes: {REQUESTS} 2xx, 0 3xx, 0 4xx, 0 5xx"),
            format!("({body_bytes}) data"),
        ] {
            assert!(report.contains(&fact), "no {fact:?} in the report on {method}:\n{report}");
        }
        assert_eq!(gateway.seen_by(&app).iter().filter(|it| it.starts_with(method)).count(), REQUESTS);
    }
}

#[test]
fn http1_in_clear() {
    every_request_succeeds(Scheme::Http, "http/1.1");
}

#[test]
fn http2_in_clear() {
    every_request_succeeds(Scheme::Http, "h2c");
}

#[test]
fn http1_over_tls() {
    every_request_succeeds(Scheme::Https, "http/1.1");
}

#[test]
fn http2_over_tls() {
    every_request_succeeds(Scheme::Https, "h2");
}
