//! Python's `websockets` and `grpcio`, each as the client and as the app. The clients hold the assertions.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::gateway::{APP_PORT, Gateway, Scheme, token};
use crate::support::{Sandbox, eventually};
use crate::tools::{are_installed, python, run};

/// Runs `programs/{name}_client.py` against `programs/{name}_app.py`, and then `check` on the app's sandbox.
fn converse(scheme: Scheme, name: &str, check: fn(&Sandbox)) {
    if !are_installed(&[]) {
        return;
    }
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients/programs");
    let source = std::fs::read_to_string(programs.join(format!("{name}_app.py"))).unwrap();
    let gateway = Gateway::start(scheme);
    let app = gateway.serve(json!([python(), "-uBc", source]), APP_PORT, json!({}));

    let mut client = Command::new(python());
    // Isolated, so that no variable can turn its assertions off.
    client.arg("-I").arg(programs.join(format!("{name}_client.py")));
    client.args([&gateway.port.to_string(), &gateway.host(&app, APP_PORT), token(&app)]);
    run(client.args(gateway.certificate()));
    check(&app);
}

fn hears_the_clients_close(app: &Sandbox) {
    eventually("the app has the client's close code", || app.logs().contains("closed with 4002"));
}

#[test]
fn websocket_in_clear() {
    converse(Scheme::Http, "websocket", hears_the_clients_close);
}

#[test]
fn websocket_over_tls() {
    converse(Scheme::Https, "websocket", hears_the_clients_close);
}

#[test]
fn grpc_in_clear() {
    converse(Scheme::Http, "grpc", |_| ());
}

#[test]
fn grpc_over_tls() {
    converse(Scheme::Https, "grpc", |_| ());
}
