//! curl, in each protocol that the gateway speaks.

use std::fs;

use serde_json::{Value, json};

use crate::gateway::{APP_PORT, Gateway, Scheme, authorization};
use crate::support::Sandbox;
use crate::tools::{are_installed, run};

/// More than every window and buffer on the way.
const FILE_BYTES: u32 = 6 << 20;

struct Curl {
    gateway: Gateway,
    app: Sandbox,
    protocol_flag: &'static str,
}

struct Transfer {
    body: Vec<u8>,
    /// All of `--write-out`'s variables.
    facts: Value,
    /// Every header block that came, those of 1xx answers too.
    heads: String,
}

impl Curl {
    #[track_caller]
    fn fetch(&self, url: &str, flags: &[&str]) -> Transfer {
        let folder = self.gateway.daemon.folder();
        let mut curl = self.gateway.curl();
        curl.current_dir(folder).args([self.protocol_flag, url]).args(flags);
        curl.args(["--output", "body", "--dump-header", "heads", "--write-out", "%{json}"]);
        Transfer {
            facts: serde_json::from_str(&run(&mut curl)).unwrap(),
            body: fs::read(folder.join("body")).unwrap(),
            heads: fs::read_to_string(folder.join("heads")).unwrap(),
        }
    }

    #[track_caller]
    fn call(&self, path: &str, flags: &[&str]) -> Transfer {
        self.fetch(&self.url(path), &[&["--header", &authorization(&self.app)], flags].concat())
    }

    fn url(&self, path: &str) -> String {
        self.gateway.origin(&self.app, APP_PORT) + path
    }

    fn the_app_learns_how_it_was_reached(&self, version: &str) {
        let transfer = self.call("/headers", &[]);
        assert_eq!((transfer.status(), transfer.facts["http_version"].as_str()), (200, Some(version)));
        let (headers, origin) = (transfer.json(), self.url(""));
        let (scheme, host) = origin.split_once("://").unwrap();
        assert_eq!([&headers["host"], &headers["x-forwarded-host"]], [host, host]);
        assert_eq!([&headers["x-forwarded-proto"], &headers["x-forwarded-for"]], [scheme, "127.0.0.1"]);
        assert_eq!(headers.get("authorization"), None);
    }

    fn a_link_leaves_a_cookie_that_admits(&self) {
        let with_jar = ["--cookie", "jar", "--cookie-jar", "jar"];
        let refused = self.fetch(&self.url("/headers"), &with_jar);
        assert_eq!((refused.status(), &refused.json()["error"]["code"]), (401, &json!("unauthorized")));
        assert_eq!(self.fetch(&self.gateway.link(&self.app, APP_PORT), &with_jar).status(), 200);
        let admitted = self.fetch(&self.url("/headers"), &with_jar);
        assert_eq!((admitted.status(), admitted.json().get("cookie")), (200, None));
    }

    fn the_app_accepts_or_refuses_an_upload(&self) {
        // Left alone, curl sends the body after a second of silence.
        let upload =
            ["--upload-file", "file", "--header", "Expect: 100-continue", "--expect100-timeout", "60"];
        for (seed, framing) in [(1, &[][..]), (2, &["--header", "Transfer-Encoding: chunked"])] {
            let words = (0..FILE_BYTES / 4).map(|index| index.wrapping_mul(0x9e37_79b9) ^ seed);
            let file = Vec::from_iter(words.flat_map(u32::to_le_bytes));
            fs::write(self.gateway.daemon.folder().join("file"), &file).unwrap();
            let stored = self.call("/file", &[&upload, framing].concat());
            assert_eq!(stored.statuses(), ["100", "200"]);
            assert!(self.call("/file", &[]).body == file, "the file came back changed");
        }
        let refused = self.call("/full", &upload);
        assert_eq!((refused.statuses(), &refused.body[..]), (vec!["413"], &b"no room"[..]));
        // In HTTP/2, curl does not wait.
        assert!(refused.facts["size_upload"] == 0 || refused.facts["http_version"] == "2");
    }
}

impl Transfer {
    fn status(&self) -> u64 {
        self.facts["http_code"].as_u64().unwrap()
    }

    fn statuses(&self) -> Vec<&str> {
        self.heads.lines().filter_map(|line| line.strip_prefix("HTTP/")?.split(' ').nth(1)).collect()
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

fn works(scheme: Scheme, protocol_flag: &'static str, version: &str) {
    if !are_installed(&[]) {
        return;
    }
    let gateway = Gateway::start(scheme);
    let curl = Curl { app: gateway.http_app(json!({})), gateway, protocol_flag };
    curl.the_app_learns_how_it_was_reached(version);
    curl.a_link_leaves_a_cookie_that_admits();
    curl.the_app_accepts_or_refuses_an_upload();
}

#[test]
fn http1_in_clear() {
    works(Scheme::Http, "--http1.1", "1.1");
}

#[test]
fn http2_in_clear() {
    works(Scheme::Http, "--http2-prior-knowledge", "2");
}

#[test]
fn an_offer_to_upgrade_to_http2_is_passed_over() {
    works(Scheme::Http, "--http2", "1.1");
}

#[test]
fn http1_over_tls() {
    works(Scheme::Https, "--http1.1", "1.1");
}

#[test]
fn http2_over_tls() {
    works(Scheme::Https, "--http2", "2");
}
