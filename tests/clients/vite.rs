//! A Vite dev server behind a private link: an edit reaches the open page, with no page load.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::chromium::Chromium;
use crate::gateway::{Gateway, Scheme};
use crate::tools::{self, are_installed};

const PORT: u16 = 5173;

/// `handshake` is the status that opens a WebSocket in `protocol`.
fn an_edit_reaches_the_page(gateway: &Gateway, fields: Value, protocol: &str, handshake: u16) {
    let project = TempDir::with_prefix_in("project-", tools::folder()).unwrap();
    for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients/vite")).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), project.path().join(file.file_name())).unwrap();
    }
    let vite = gateway.serve(json!(["node_modules/.bin/vite", project.path()]), PORT, fields);
    let mut browser = Chromium::start(gateway);

    browser.open(&gateway.link(&vite, PORT));
    browser.wait_for_heading("first");
    assert_eq!(browser.evaluate("location.href"), gateway.origin(&vite, PORT) + "/");
    assert_eq!(browser.evaluate("document.cookie"), "");
    let protocols = "[...new Set(performance.getEntries().map(it => it.nextHopProtocol).filter(Boolean))]";
    assert_eq!(browser.evaluate(protocols), json!([protocol]));
    let opened = browser.wait_for_event("Network.webSocketHandshakeResponseReceived", |it| Some(it.clone()));
    assert_eq!(opened["response"]["status"], handshake);

    browser.evaluate("window.isFirstLoad = true");
    // Renamed into place, so that Vite never reads half a file.
    let edit = |name: &str, text: &str| {
        fs::write(project.path().join("draft"), text).unwrap();
        fs::rename(project.path().join("draft"), project.path().join(name)).unwrap();
    };
    edit("message.js", "export const message = 'second';");
    browser.wait_for_heading("second");
    edit("style.css", "h1 { color: rgb(0, 128, 0); }");
    browser.wait_until("getComputedStyle(document.querySelector('h1')).color === 'rgb(0, 128, 0)'");
    assert_eq!(browser.evaluate("window.isFirstLoad"), true, "the page was loaded again");
    assert_eq!(browser.events("Network.webSocketCreated").len(), 1, "Vite had to connect again");
}

#[test]
fn hot_reload_under_localhost() {
    if are_installed(&["chromium"]) {
        an_edit_reaches_the_page(
            &Gateway::with_domain(Scheme::Http, "localhost"),
            json!({}),
            "http/1.1",
            101,
        );
    }
}

#[test]
fn hot_reload_over_tls_and_http2() {
    if are_installed(&["chromium"]) {
        // Vite refuses a host name that it does not know.
        an_edit_reaches_the_page(
            &Gateway::start(Scheme::Https),
            json!({ "host_header": "rewrite" }),
            "h2",
            200,
        );
    }
}
