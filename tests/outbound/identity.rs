//! Identity headers.

use std::io::Write;
use std::net::Shutdown;

use crate::rig::{Rig, assert_becomes, assert_passes, has_many_descriptors, listen, rest};

fn start() -> (Rig, String) {
    let rig = Rig::with(listen(), true);
    let (port, id) = (rig.port, &rig.guest.sandbox.id);
    let ours = format!("Host: 127.0.0.1:{port}\r\nX-Sand-Sandbox-ID: {id}\r\nX-Forwarded-For: 127.0.0.1\r\n");
    (rig, ours)
}

#[test]
fn each_request_has_ours_and_none_of_the_guests() {
    let (rig, ours) = start();
    let (client, server) = rig.connect();
    let forged = "GET / HTTP/1.1\r\nHost: a\r\nx_sand_sandbox_id: other\r\nX-Forwarded-For: 192.0.2.1\r\n";
    for (upgrade, answer) in
        [("", "204 None"), ("Upgrade: a\r\n", "204 None"), ("Upgrade: a\r\n", "101 Switching")]
    {
        let expected = format!("GET / HTTP/1.1\r\n{ours}{upgrade}\r\n");
        assert_becomes(&client, &format!("{forged}{upgrade}\r\n"), &server, &expected);
        assert_passes(&server, &format!("HTTP/1.1 {answer}\r\n\r\n"), &client);
    }
    assert_passes(&client, "\x01frame", &server);
    assert_passes(&server, "\x01frame", &client);
}

#[test]
fn a_refused_request_gets_a_whole_answer_and_a_clean_end() {
    let (rig, _) = start();
    let ambiguous = "PUT / HTTP/1.1\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n";
    for (request, status) in [(ambiguous, "400"), ("CONNECT a:1 HTTP/1.1\r\n\r\n", "403")] {
        let (mut client, server) = rig.connect();
        client.write_all(request.as_bytes()).unwrap();
        let (answer, is_reset) = rest(&client);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.ends_with("}}"), "{answer}");
        assert!(!is_reset);
        assert_eq!(rest(&server).0, "");
    }
    rig.wait_for_open(0);
}

#[test]
fn a_refusal_that_can_no_longer_be_sent_still_cuts() {
    let (rig, _) = start();
    let (mut client, server) = rig.connect();
    server.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rest(&client), (String::new(), false));
    client.write_all(b"CONNECT a:1 HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(rest(&server), (String::new(), true));
    rig.wait_for_open(0);
}

#[test]
fn unfinished_heads_share_one_bound() {
    if !has_many_descriptors() {
        return;
    }
    let (rig, ours) = start();
    let cookie = format!("Cookie: {}", "a".repeat(63_000));
    let mut head = format!("GET / HTTP/1.1\r\n{cookie}");
    // All but 16 KiB of each counts towards 32 MiB.
    let room = (32 << 20) / (head.len() - (16 << 10));
    let hoard = Vec::from_iter((0..room + 20).map(|_| {
        let (mut client, server) = rig.connect();
        client.write_all(head.as_bytes()).unwrap();
        (client, server)
    }));
    rig.wait_for_open(room as u64);
    let (client, server) = rig.connect();
    assert_becomes(&client, "GET / HTTP/1.1\r\n\r\n", &server, &format!("GET / HTTP/1.1\r\n{ours}\r\n"));

    drop(hoard);
    rig.wait_for_open(1);
    head += "\r\n\r\n";
    assert_becomes(&client, &head, &server, &format!("GET / HTTP/1.1\r\n{ours}{cookie}\r\n\r\n"));
}

#[test]
fn other_protocols_are_closed_whoever_speaks_first() {
    let (rig, _) = start();
    for is_clients in [true, false] {
        let (client, server) = rig.connect();
        (if is_clients { &client } else { &server }).write_all(b"SSH-2.0-test\r\n").unwrap();
        assert_eq!([rest(&client), rest(&server)], [(String::new(), true), (String::new(), true)]);
    }
    rig.wait_for_open(0);
}
