//! Every refusal is the error envelope, and names what was wrong.

use serde_json::{Value, json};

use crate::support::Daemon;
use crate::{SANDBOXES, assert_empty, exchange};

#[test]
fn unknown_routes_and_wrong_methods() {
    let daemon = Daemon::start();
    for path in ["/", "/v1/nothing?token=hush", "/v1/sandboxes/nobody", "/v1/sandboxes/nobody/ports"] {
        assert!(!daemon.api.get(path).error(404, "not_found").contains("hush"));
    }
    daemon.api.delete("/v1/sandboxes/nobody").error(404, "not_found");
    daemon.api.get("/v1/sandboxes/%ff").error(400, "invalid_input");
    let answer = daemon.api.call("PUT", SANDBOXES, b"{}");
    answer.error(405, "method_not_allowed");
    assert_eq!(answer.headers["allow"], "GET,HEAD,POST");
    assert!(!daemon.log().contains("hush"));
}

#[test]
fn a_body_is_json_whatever_its_type() {
    let daemon = Daemon::with_flags(&["--mock"]);
    for kind in ["application/x-www-form-urlencoded", "text/plain"] {
        daemon.api.with_header("Content-Type", kind).call("POST", SANDBOXES, b"{}").json(201);
    }
    for body in [&b""[..], b"{", b"{} {}", b"id=a", b"{\"id\":\"\xff\"}", &[b'['; 100_000]] {
        daemon.api.call("POST", SANDBOXES, body).error(400, "invalid_json");
    }
    for body in [json!([]), json!(["a"]), json!(null), json!(1)] {
        daemon.api.post(SANDBOXES, body).error(400, "invalid_input");
    }
}

#[test]
fn a_null_field_is_an_absent_one() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let body = json!({"id": null, "env": null, "ports": null, "runtime": null, "metadata": null});
    assert_eq!(daemon.api.post(SANDBOXES, body).json(201)["runtime"], "process");
}

#[test]
fn oversized_requests() {
    let daemon = Daemon::with_flags(&["--mock"]);
    daemon.api.call("POST", SANDBOXES, &vec![b' '; 8 << 20]).error(413, "body_too_large");

    let post = "POST /v1/sandboxes HTTP/1.1\r\nHost: localhost\r\n";
    let chunked =
        format!("{post}Transfer-Encoding: chunked\r\n\r\n200000\r\n{}\r\n0\r\n\r\n", " ".repeat(2 << 20));
    for (request, status, code) in [
        (chunked, 413, "body_too_large"),
        (format!("{post}Content-Length: 9\r\n\r\n{{"), 400, "invalid_input"),
        (format!("{post}Long: {}\r\n\r\n", "a".repeat(70_000)), 431, "headers_too_large"),
        (format!("{post}Long: {}\r\n\r\n", "a".repeat(1 << 20)), 431, "headers_too_large"),
        (format!("{post}{}\r\n", "Many: a\r\n".repeat(1000)), 431, "headers_too_large"),
        ("this is not HTTP\r\n\r\n".into(), 400, "invalid_input"),
    ] {
        let answer = exchange(&daemon, request.as_bytes());
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
        assert_eq!(serde_json::from_str::<Value>(body).expect(&answer)["error"]["code"], code);
    }
}

#[test]
fn a_malformed_request_spares_the_answer_before_it() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let answers = exchange(&daemon, b"GET /v1/sandboxes HTTP/1.1\r\nHost: localhost\r\n\r\n\0\r\n\r\n");
    let (first, second) = answers.split_once("[]").expect(&answers);
    assert!(first.starts_with("HTTP/1.1 200 ") && second.starts_with("HTTP/1.1 400 "), "{answers}");
    assert!(second.contains("invalid_input") && answers.matches("HTTP/1.1 4").count() == 1, "{answers}");
}

fn create_with(daemon: &Daemon, field: &str, value: Value) -> crate::support::Answer {
    let mut body = json!({ "runtime": "process", "command": ["true"] });
    body[field] = value;
    daemon.api.post(SANDBOXES, body)
}

#[test]
fn a_bad_field_is_named() {
    let daemon = Daemon::start();
    for (field, value) in [
        ("comand", json!([])),
        ("id", json!("")),
        ("id", json!("Upper")),
        ("id", json!("../up")),
        ("id", json!("end-")),
        ("id", json!("a".repeat(41))),
        ("runtime", json!("docker")),
        ("command", json!([])),
        ("command", json!([""])),
        ("command", json!("true")),
        ("command", json!(["a\0b"])),
        ("env", json!({ "A=B": "c" })),
        ("env", json!({ "A": 1 })),
        ("workdir", json!("relative")),
        ("workdir", json!("/")),
        ("workdir", json!("/no/such/folder")),
        ("workdir", json!(daemon.state_dir())),
        ("rootfs", json!("/no/such/folder")),
        ("kernel", json!("/boot/vmlinuz")),
        ("vcpus", json!(2)),
        ("memory_mib", json!(512)),
        ("ports", json!([0])),
        ("ports", json!([80, 80])),
        ("host_ports", json!([0])),
        ("identity_headers", json!("yes")),
        ("ttl_seconds", json!(0)),
        ("ttl_seconds", json!(u64::MAX)),
        ("metadata", json!({ "a": [] })),
        ("network_mode", json!("none")),
        ("host_header", json!("drop")),
        ("proxy_port", json!(8000)),
    ] {
        let cause = create_with(&daemon, field, value).error(400, "invalid_input");
        assert!(cause.contains(field), "{field}: {cause}");
    }
    assert!(create_with(&daemon, "runtime", json!("attach")).error(400, "invalid_input").contains("command"));
    assert_empty(&daemon);
}

#[test]
fn what_is_not_implemented_says_so() {
    let daemon = Daemon::with_flags(&["--mock"]);
    for path in ["/v1/openapi.json", "/opensandbox/v1/sandboxes"] {
        daemon.api.get(path).error(501, "not_implemented");
    }
}
