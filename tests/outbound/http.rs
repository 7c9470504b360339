//! `Host`, and the protocols that must be left alone.

use std::io::{Read, Write};

use crate::rig::{Rig, assert_becomes, assert_passes};

const REQUEST: &str = "POST /mcp HTTP/1.1\r\nHost: host.sand\r\nContent-Length: 7\r\n\r\nHost: a";

fn rewritten(rig: &Rig, text: &str) -> String {
    text.replace("host.sand", &format!("127.0.0.1:{}", rig.port))
}

#[test]
fn every_request_is_rewritten_in_turn_or_pipelined() {
    const ANSWER: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
    let rig = Rig::start();
    let (client, server) = rig.connect();
    for count in [1, 1, 500, 1] {
        let requests = REQUEST.repeat(count);
        assert_becomes(&client, &requests, &server, &rewritten(&rig, &requests));
        assert_passes(&server, &ANSWER.repeat(count), &client);
    }
    REQUEST.bytes().for_each(|byte| (&client).write_all(&[byte]).unwrap());
    assert_becomes(&client, "", &server, &rewritten(&rig, REQUEST));
}

#[test]
fn a_deep_pipeline_is_rewritten_to_its_end() {
    let rig = Rig::start();
    let ((mut client, mut server), requests) = (rig.connect(), REQUEST.repeat(50_000));
    let expected = rewritten(&rig, &requests);
    let mut got = vec![0; expected.len()];
    std::thread::scope(|scope| {
        scope.spawn(|| client.write_all(requests.as_bytes()).unwrap());
        server.read_exact(&mut got).unwrap();
    });
    assert!(got == expected.as_bytes());
}

#[test]
fn only_a_101_turns_it_raw() {
    let rig = Rig::start();
    let (client, server) = rig.connect();
    let upgrade = "GET / HTTP/1.1\r\nHost: host.sand\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    for answer in ["HTTP/1.1 426 No\r\nContent-Length: 0\r\n\r\n", "HTTP/1.1 101 Switching\r\n\r\nearly"] {
        assert_becomes(&client, upgrade, &server, &rewritten(&rig, upgrade));
        assert_passes(&server, answer, &client);
    }
    assert_passes(&client, REQUEST, &server);
}

#[test]
fn other_protocols_pass_without_waiting_for_more() {
    let rig = Rig::start();
    for start in ["G", "GET ", "GET key\r\n", "GET / HTTP/1.1\r\n", "PRI * HTTP/2.0\r\n", "\x16\x03"] {
        let (client, server) = rig.connect();
        assert_passes(&client, start, &server);
        assert_passes(&server, "+OK\r\n", &client);
        assert_passes(&client, REQUEST, &server);
    }
    let (client, server) = rig.connect();
    assert_passes(&server, "220 first\r\n", &client);
    assert_passes(&client, REQUEST, &server);
}
