//! A host port with identity headers.

use crate::wire::{OTHER_STARTS, Wire, for_each_split};

const OURS: &str =
    "PUT / HTTP/1.1\r\nHost: 127.0.0.1:3845\r\nX-Sand-Sandbox-ID: box-1\r\nX-Forwarded-For: 127.0.0.1\r\n";

#[test]
fn every_request_gets_ours_and_loses_the_guests_copies() {
    for (sent, expected) in [
        ("Host: a\r\nx-ODD:  v \r\nhost: b\r\n\r\n", "x-ODD:  v \r\n\r\n"),
        ("A: b\n\n", "A: b\r\n\r\n"),
        ("x-sand-sandbox-id: e\r\nX_Sand_Sandbox_ID: e\r\nX.Sand-Sandbox.Id : e\r\n\r\n", "\r\n"),
        ("X-FORWARDED-FOR: e\r\nx_forwarded_host: e\r\nForwarded: for=e\r\nX-Real-IP: e\r\n\r\n", "\r\n"),
        (
            "X-Sand-Sandbox-ID:\r\n e\r\nA: b\r\n\tX-Sand-Sandbox-ID: e\r\n\r\n",
            "A: b X-Sand-Sandbox-ID: e\r\n\r\n",
        ),
        ("Connection: close,x_sand_sandbox_id , Host\r\n\r\n", "Connection: close\r\n\r\n"),
        ("Connection: a\r\n X-Forwarded-For\r\nConnection: Content-Length\r\n\r\n", "\r\n"),
        ("Upgrade: websocket\r\nUpgrade: H2C\r\nHTTP2-Settings: AA\r\n\r\n", "\r\n"),
        ("Upgrade: TLS/1.2\r\n\r\n", "\r\n"),
        (
            "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nx_sand_sandbox_id: e\r\nHost: e\r\nSum: 1\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nSum: 1\r\n\r\n",
        ),
    ] {
        let sent = format!("\r\nPUT / HTTP/1.1\r\n{sent}").repeat(2);
        for_each_split(Wire::identity, sent, |wire| {
            assert_eq!(wire.got(), [OURS, expected].concat().repeat(2))
        });
    }
}

/// Ends of heads that two servers might read differently.
pub const AMBIGUOUS: &[&str] = &[
    "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
    "Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
    "Content-Length: +1\r\n\r\n",
    "Content-Length: 1, 1\r\n\r\n",
    "Content-Length : 1\r\n\r\n",
    "Content_Length: 1\r\n\r\n",
    "Content-Length:\r\n 1\r\n\r\n",
    "A: b\r\n Content-Length: 1\r\n\r\n",
    "Transfer-Encoding: gzip, chunked\r\n\r\n",
    "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n",
    "Transfer-Encoding: \x0bchunked\r\n\r\n",
    "A: b\rHost: bad\r\n\r\n",
    "A: b\r\n Host: bad\r\n\r\n",
    " Host: bad\r\n\r\n",
    "A: b\r\n \r\n\r\n",
    "no colon\r\n\r\n",
];

#[test]
fn an_ambiguous_head_is_refused_whole() {
    let others = ["PUT / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", "head / HTTP/1.1\r\n\r\n"];
    for sent in AMBIGUOUS.iter().map(|it| format!("PUT / HTTP/1.1\r\n{it}")).chain(others.map(String::from)) {
        for_each_split(Wire::identity, &sent, |wire| {
            assert_eq!((wire.got(), wire.refusal()), (String::new(), 400), "{sent:?}");
        });
    }
    assert_eq!(Wire::identity().client("GET / HTTP/1.1\r\nA: b").client_ends().refusal(), 400);
}

#[test]
fn an_unsound_chunk_line_never_reaches_the_server() {
    let head = "Transfer-Encoding: chunked\r\n\r\n";
    for line in ["1\na", "1;a\rb\r\n", "0x1\r\n", "1;a=\"\r\n"] {
        for_each_split(Wire::identity, ["PUT / HTTP/1.1\r\n", head, line].concat(), |wire| {
            assert_eq!((wire.got(), wire.refusal()), ([OURS, head].concat(), 400));
        });
    }
}

#[test]
fn a_large_head_is_refused() {
    let long = "a".repeat(70_000);
    for rest in [
        format!("/{long}"),
        format!("/ HTTP/1.1\r\nA: {long}"),
        format!("/ HTTP/1.1\n{}\n", "A:\n".repeat(300)),
    ] {
        assert_eq!(Wire::identity().client("GET ").client(rest).refusal(), 431);
    }
}

#[test]
fn no_byte_of_another_protocol_passes_either_way() {
    for start in OTHER_STARTS.iter().filter(|start| !start.trim_ascii().is_empty()) {
        for_each_split(Wire::identity, start, |wire| {
            assert!(wire.is_cut() || b"GET /".starts_with(start), "{start:?}");
            assert!(wire.client_ends().is_cut() && wire.to_server.is_empty() && wire.to_client.is_empty());
        });
    }
    for asked in ["", "GET / HTTP/1.1\r\n\r\n"] {
        let mut wire = Wire::identity();
        assert!(wire.client(asked).server("SSH-2.0-x\r\n").is_cut() && wire.to_client.is_empty());
    }
}

#[test]
fn no_tunnel_opens_a_way_around() {
    let mut wire = Wire::identity();
    assert_eq!(wire.client("CONNECT a:1 HTTP/1.1\r\n\r\n").refusal(), 403);
    assert_eq!(wire.got(), "");
    for answer in ["HTTP/1.1 101 Switching\r\n\r\n", "HTTP/1.1 204 None\r\n\r\n"] {
        let mut wire = Wire::identity();
        wire.client("GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n").server(answer).got();
        assert!(wire.client("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").is_cut() && wire.got().is_empty());
    }
}

#[test]
fn an_error_never_lands_inside_or_before_another_answer() {
    let begun = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\na";
    for answer in ["", "HTTP/1.1 2", begun] {
        let mut wire = Wire::identity();
        assert!(wire.client("GET / HTTP/1.1\r\n\r\n").server(answer).client("\0").is_cut());
        assert_eq!(wire.to_client, answer.as_bytes());
    }
    let mut wire = Wire::identity();
    wire.client("GET / HTTP/1.1\r\n\r\n").server(begun).server("b").to_client.clear();
    assert_eq!(wire.client("\0").refusal(), 400);
}
