//! HTTP/2 in the clear on egress.

use ringway_inspect::Spoken;

use crate::wire::{Wire, for_each_split};

const START: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
}

/// A GET whose `:authority` is added to the table.
fn block(name: &str) -> Vec<u8> {
    [&[0x82, 0x41, name.len() as u8], name.as_bytes()].concat()
}

pub fn request(name: &str) -> Vec<u8> {
    [START, &frame(1, 4, &block(name))].concat()
}

#[test]
fn every_authority_is_judged() {
    let spellings: [fn(&str) -> Vec<u8>; 4] = [
        |name| frame(1, 4, &block(name)),
        |name| frame(1, 0x2c, &[&[2, 0, 0, 0, 0, 9], &block(name)[..], &[0, 0]].concat()),
        |name| [frame(1, 0, &block(name)[..4]), frame(9, 0, &[]), frame(9, 4, &block(name)[4..])].concat(),
        |name| frame(1, 4, &[b"\xbe\0\x04host", &block(name)[2..]].concat()),
    ];
    let first = [request("good"), frame(0, 1, b"data")].concat();
    for spell in spellings {
        let sent = [&first[..], &spell("good.too")].concat();
        for_each_split(Wire::egress, &sent, |wire| {
            assert_eq!(wire.to_server, sent);
            assert_eq!(wire.asked(Spoken::Http).last().unwrap(), "good.too");
        });
        for_each_split(Wire::egress, [&first[..], &spell("bad")].concat(), |wire| {
            assert!(wire.is_cut() && wire.to_server.len() < first.len() + 9);
        });
    }
}

#[test]
fn a_huffman_coded_name_is_read() {
    // RFC 7541 §C.4.1.
    let block = b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
    assert_eq!(
        Wire::egress().client(START).client(frame(1, 4, block)).asked(Spoken::Http),
        ["www.example.com"]
    );
}

#[test]
fn a_block_that_cannot_be_read_is_cut() {
    for frames in [
        frame(1, 4, b"\xff"),
        frame(1, 0xc, b"\x09"),
        frame(9, 4, &block("good")),
        [frame(1, 0, &[]), frame(0, 0, &[])].concat(),
        [frame(1, 0, &[]), frame(9, 0, &[]).repeat(8000)].concat(),
        frame(1, 4, &[block("good"), vec![0xbe; 100]].concat()),
    ] {
        let mut wire = Wire::egress();
        assert!(wire.client(START).client(frames).is_cut() && wire.to_server == START);
    }
}

#[test]
fn an_upgrade_to_it_is_followed_and_data_passes_unseen() {
    let mut wire = Wire::egress();
    wire.client("GET / HTTP/1.1\r\nHost: good\r\nUpgrade: h2c\r\n\r\n")
        .server("HTTP/1.1 101 Switching\r\n\r\n");
    wire.client(START).client(frame(0, 0, &[0; 16_000]).repeat(10)).server([0; 100_000]);
    assert!(wire.seen_bytes < 300, "{}", wire.seen_bytes);
    assert!(wire.client(frame(1, 4, &block("bad"))).is_cut());
}
