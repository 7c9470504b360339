//! Much data both ways at once, whole and uncopied.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::rig::{Rig, assert_passes, listen};
use crate::support::read_head;

const BLOCK_BYTES: usize = 1 << 20;
const BLOCKS: u64 = 32;

/// No two words of a transfer are alike, so any loss, repeat or swap shows.
fn block(index: u64, is_chunked: bool) -> Vec<u8> {
    let words =
        (0..BLOCK_BYTES as u64 / 8).map(|word| (index << 32 | word).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let data = Vec::from_iter(words.flat_map(u64::to_le_bytes));
    if is_chunked { [format!("{BLOCK_BYTES:x}\r\n").as_bytes(), &data, b"\r\n"].concat() } else { data }
}

fn exchange(rig: &Rig, client: &TcpStream, server: &TcpStream, is_chunked: bool) {
    let counters = || {
        ["received", "direct", "spilled", "parsed"]
            .map(|it| rig.daemon.metric(&format!("ringway_{it}_bytes_total")))
    };
    let before = counters();
    std::thread::scope(|scope| {
        for (mut from, mut to, first) in [(client, server, 0), (server, client, BLOCKS)] {
            let blocks = move || (first..first + BLOCKS).map(move |index| block(index, is_chunked));
            scope.spawn(move || blocks().for_each(|block| from.write_all(&block).unwrap()));
            scope.spawn(move || {
                for (index, expected) in blocks().enumerate() {
                    let mut got = vec![0; expected.len()];
                    to.read_exact(&mut got).unwrap();
                    assert!(got == expected, "block {index} differs");
                }
            });
        }
    });
    let after = counters();
    let [received, direct, spilled, parsed] = std::array::from_fn(|index| after[index] - before[index]);
    let most = BLOCKS * BLOCK_BYTES as u64 * 9 / 10;
    let report = format!("{received} received, {direct} direct, {spilled} spilled, {parsed} parsed");
    assert!(received > most && direct > most && parsed < 256 << 10, "{report}");
}

#[test]
fn raw_bytes() {
    let rig = Rig::start();
    let (client, server) = rig.connect();
    exchange(&rig, &client, &server, false);
}

#[test]
fn http_bodies_with_and_without_identity() {
    for rig in [false, true].map(|identity| Rig::with(listen(), identity)) {
        let (mut client, server) = rig.connect();
        let length = format!("Content-Length: {}", BLOCKS * BLOCK_BYTES as u64);
        for (framing, end) in [("Transfer-Encoding: chunked", "0\r\n\r\n"), (&length, "")] {
            write!(client, "PUT / HTTP/1.1\r\nHost: host.sand\r\n{framing}\r\n\r\n").unwrap();
            assert!(read_head(&server).contains("\r\nHost: 127.0.0.1:"));
            assert_passes(&server, &format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n"), &client);
            exchange(&rig, &client, &server, !end.is_empty());
            assert_passes(&client, end, &server);
            assert_passes(&server, end, &client);
        }
    }
}

#[test]
fn a_service_that_does_not_read_stalls_only_its_own_connection() {
    let rig = Rig::start();
    let (mut stalled, mut unread) = rig.connect();
    let request = format!("GET / HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nA: {}\r\n\r\n", rig.port, "a".repeat(999));
    let (requests, mut sent_bytes) = (request.repeat(64), 0);
    stalled.set_write_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    while let Ok(bytes) = stalled.write(&requests.as_bytes()[sent_bytes % request.len()..]) {
        sent_bytes += bytes;
        assert!(sent_bytes < 64 << 20, "nothing pushes back");
    }
    let (client, server) = rig.connect();
    assert_passes(&client, "\0", &server);

    drop(stalled);
    let mut got = Vec::new();
    unread.read_to_end(&mut got).unwrap();
    assert!(got.into_iter().eq(request.bytes().cycle().take(sent_bytes)));
}
