//! Forwards that ask each client for the sandbox's token.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, assert_echoes, dial, read_head};

/// Returns the status of the answer. `early` is sent with the head.
fn knock(host: SocketAddr, credential: Option<&str>, early: &str) -> (u16, TcpStream) {
    let header = credential.map_or(String::new(), |value| format!("Proxy-Authorization: {value}\r\n"));
    let mut client = dial(host);
    client
        .write_all(format!("CONNECT any:1 HTTP/1.1\r\nHost: any:1\r\n{header}\r\n{early}").as_bytes())
        .unwrap();
    (read_head(&client)[9..12].parse().unwrap(), client)
}

#[test]
fn only_the_sandboxs_own_token_opens_it() {
    let daemon = Daemon::with_key(&[]);
    let (sandbox, other) = (daemon.echo_server(), daemon.create(json!({ "runtime": "attach" })));
    let host = sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    assert_eq!(
        sandbox.record()["forwards"],
        json!([{ "host": host, "guest_port": ECHO_PORT, "auth": true }])
    );

    let token = sandbox.created["token"].as_str().unwrap();
    for wrong in
        ["", &token[1..], &format!("{token}0"), other.created["token"].as_str().unwrap(), Daemon::KEY]
    {
        let (status, mut client) = knock(host, Some(&format!("Bearer {wrong}")), "");
        assert_eq!(status, 407, "{wrong}");
        client.read_to_end(&mut Vec::new()).expect("it closes");
    }
    assert_eq!(knock(host, None, "").0, 407);
    assert_eq!(daemon.metric("ringway_connections_opened_total"), 0);

    for right in
        [format!("Bearer {token}"), format!("Basic {}", BASE64_STANDARD.encode(format!("me:{token}")))]
    {
        let ((status, mut client), mut echo) = (knock(host, Some(&right), "early"), [0; 5]);
        client.read_exact(&mut echo).unwrap();
        assert_eq!((status, &echo), (200, b"early"));
        assert_echoes(&client, b"\0raw\xff");
    }
    assert!(!daemon.log().contains(token));
}

#[test]
fn it_follows_the_tokens_rotation() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let host = sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let bearer = || format!("Bearer {}", sandbox.record()["token"].as_str().unwrap());
    for _ in 0..3 {
        let old = bearer();
        let (status, open) = knock(host, Some(&old), "");
        daemon.api.post(&format!("{}/token", sandbox.path), json!({})).json(200);
        assert_eq!((status, knock(host, Some(&old), "").0), (200, 407));
        assert_echoes(&open, b"it carries on");
    }
}

#[test]
fn a_raw_endpoint_is_never_gated_or_udp() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let both = json!({ "guest_port": ECHO_PORT, "auth": true, "protocol": "udp" });
    assert!(
        daemon
            .api
            .post(&format!("{}/forward", sandbox.path), both)
            .error(400, "invalid_input")
            .contains("auth")
    );
    sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "protocol": "udp" }));
    for _ in 0..2 {
        let answer = daemon.api.get(&format!("{}/endpoints/{ECHO_PORT}?resolve_internal=true", sandbox.path));
        assert_echoes(&dial(answer.json(200)["endpoint"].as_str().unwrap().parse().unwrap()), b"plain");
        assert_eq!(daemon.metric("ringway_forwards"), 3);
    }
}
