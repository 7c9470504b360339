//! Forwards that ask each client for the sandbox's token.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, assert_echoes, dial, eventually, read_head};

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

#[test]
fn a_head_may_come_byte_by_byte_and_a_stream_with_its_end_may_come_behind_it() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let host = sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let token = sandbox.created["token"].as_str().unwrap();
    let head = format!("CONNECT any:1 HTTP/1.1\r\nproxy-authorization: bearer {token}\r\n\r\n");
    for (step, length) in [(1, 100), (usize::MAX, 0), (usize::MAX, 4 << 20)] {
        let data = Vec::from_iter((0..length).map(|index| (index % 251) as u8));
        let (mut client, mut echo) = (&dial(host), Vec::new());
        client.set_nodelay(true).unwrap();
        let all = [head.as_bytes(), &data].concat();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                all.chunks(step).for_each(|piece| client.write_all(piece).unwrap());
                client.shutdown(Shutdown::Write).unwrap();
            });
            assert!(read_head(client).starts_with("HTTP/1.1 200 "));
            client.read_to_end(&mut echo).unwrap();
        });
        assert!(echo == data, "{} of {length} bytes came back", echo.len());
    }
}

/// It takes 10 s, which is how long a client has for its head.
#[test]
fn clients_that_never_finish_a_head_keep_nobody_out_and_are_let_go() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let host = sandbox.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let before = daemon.descriptors();
    let endless = format!("CONNECT any:1 HTTP/1.1\r\nA: {}", "a".repeat(20_000));
    let starts = ["", "CONN", "CONNECT any:1 HTTP/1.1\r\n", &endless, "SSH-2.0-client\r\n"];
    let clients = Vec::from_iter(starts.iter().cycle().take(200).map(|start| {
        let mut client = dial(host);
        client.write_all(start.as_bytes()).unwrap();
        client
    }));
    let bearer = format!("Bearer {}", sandbox.created["token"].as_str().unwrap());
    assert_echoes(&knock(host, Some(&bearer), "").1, b"past the crowd");
    for client in &clients {
        assert!(std::io::read_to_string(client).unwrap().starts_with("HTTP/1.1 407 "));
    }
    eventually("the daemon has closed them", || daemon.descriptors() <= before);
    assert_eq!(daemon.metric("ringway_connections_opened_total"), 1);
}
