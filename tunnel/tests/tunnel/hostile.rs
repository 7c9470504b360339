//! A peer that breaks the rules gets an error of the right scope, however its bytes are split.

use proptest::prelude::*;
use ringway_tunnel::frame::flag::{ACK, END_HEADERS, END_STREAM, PADDED};
use ringway_tunnel::frame::kind::*;
use ringway_tunnel::frame::{self, HEADER_BYTES, Header, MAX_U31, PREFACE, flag};
use ringway_tunnel::limits::{
    BASE_WINDOW_BYTES, MAX_BLOCK_BYTES, MAX_FRAME_BYTES, MAX_GO_AWAYS, MAX_OUTPUT_BYTES, MAX_STREAMS,
};
use ringway_tunnel::{Code, Connection, ConnectionError};

use crate::end::End;
use crate::seeded;

/// Header blocks in HPACK.
const REQUEST: &[u8] = b"\x02\x07CONNECT\x01\x0dlocalhost:200";
const STATUS_200: &[u8] = b"\x88";

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(&mut bytes, kind, flags, stream, payload);
    bytes
}

fn setting(id: u16, value: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&id.to_be_bytes()[..], &value.to_be_bytes()].concat())
}

fn window_update(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

/// A client and a server, each with streams 1 and 3 open and answered, and nothing left to send.
fn victims() -> [End; 2] {
    let (mut client, mut server) = (End::new(Connection::client()), End::new(Connection::server()));
    client.open(200);
    client.open(200);
    server.feed(PREFACE).unwrap();
    [(client, STATUS_200), (server, REQUEST)].map(|(mut end, head)| {
        end.feed(&frame(SETTINGS, 0, 0, &[])).unwrap();
        end.feed(&[1, 3].map(|stream| frame(HEADERS, END_HEADERS, stream, head)).concat()).unwrap();
        end.connection.consume_output(end.connection.output().len());
        end
    })
}

fn feed_in_pieces(end: &mut End, bytes: &[u8], piece_bytes: usize) -> Result<(), ConnectionError> {
    bytes.chunks(piece_bytes).try_for_each(|piece| end.feed(piece))
}

/// Runs `check` on both victims, with `bytes` fed whole and then singly.
fn attack(bytes: &[u8], check: impl Fn(End, Result<(), ConnectionError>)) {
    for piece_bytes in [usize::MAX, 1] {
        for mut end in victims() {
            let outcome = feed_in_pieces(&mut end, bytes, piece_bytes);
            check(end, outcome);
        }
    }
}

/// Checks that the error is final, and that the last frame sent is a `GOAWAY` with its code.
fn assert_failed(end: &mut End, error: ConnectionError) {
    assert_eq!(end.feed(&frame(PING, 0, 0, &[0; 8])), Err(error));
    let last: &[u8; HEADER_BYTES + 8] = end.connection.output().last_chunk().unwrap();
    assert_eq!(Header::decode(last.first_chunk().unwrap()).kind, GOAWAY);
    assert!(last.ends_with(&error.code.0.to_be_bytes()));
}

#[test]
fn a_broken_rule_of_the_connection_ends_it() {
    let too_long = Header { length: MAX_FRAME_BYTES + 1, kind: DATA, flags: 0, stream: 1 }.encode().to_vec();
    let unfinished = frame(HEADERS, 0, 1, &[0; MAX_BLOCK_BYTES]);
    let protocol = vec![
        frame(DATA, 0, 0, b"x"),
        frame(DATA, 0, 2, b"x"),
        frame(DATA, 0, 5, b"x"),
        frame(DATA, PADDED, 1, &[2, 0]),
        frame(HEADERS, END_HEADERS, 0, REQUEST),
        frame(HEADERS, END_HEADERS, 4, REQUEST),
        frame(HEADERS, END_HEADERS | PADDED, 1, &[]),
        frame(HEADERS, END_HEADERS | flag::PRIORITY, 1, &[0; 4]),
        frame(CONTINUATION, END_HEADERS, 1, REQUEST),
        [unfinished.clone(), frame(PING, 0, 0, &[0; 8])].concat(),
        [unfinished.clone(), frame(CONTINUATION, END_HEADERS, 3, &[])].concat(),
        frame(RST_STREAM, 0, 5, &[0; 4]),
        frame(PUSH_PROMISE, END_HEADERS, 1, &[0, 0, 0, 2]),
        frame(SETTINGS, 0, 1, &[]),
        frame(PING, 0, 1, &[0; 8]),
        frame(GOAWAY, 0, 1, &[0; 8]),
        setting(2, 2),
        setting(5, (1 << 14) - 1),
        setting(5, 1 << 24),
        window_update(0, 0),
        window_update(5, 1),
    ];
    let size = vec![
        too_long,
        frame(DATA, PADDED, 1, &[]),
        frame(RST_STREAM, 0, 1, &[0; 3]),
        frame(SETTINGS, 0, 0, &[0; 5]),
        frame(SETTINGS, ACK, 0, &[0; 6]),
        frame(PING, 0, 0, &[0; 7]),
        frame(GOAWAY, 0, 0, &[0; 7]),
        frame(WINDOW_UPDATE, 0, 1, &[1; 5]),
    ];
    let calm = vec![
        frame(HEADERS, END_HEADERS, 1, &[0; MAX_BLOCK_BYTES + 1]),
        [unfinished, frame(CONTINUATION, 0, 1, &[0])].concat(),
    ];
    // Index 0, an index past the tables, a string past the block, and a table larger than allowed.
    let blocks: [&[u8]; 4] = [b"\x80", b"\xff\x00", b"\x01\x09a", b"\x3f\xff\x7f\x88"];
    for (code, cases) in [
        (Code::PROTOCOL_ERROR, protocol),
        (Code::FRAME_SIZE_ERROR, size),
        (Code::ENHANCE_YOUR_CALM, calm),
        (Code::FLOW_CONTROL_ERROR, vec![window_update(0, MAX_U31), setting(4, MAX_U31 + 1)]),
        (Code::COMPRESSION_ERROR, blocks.map(|block| frame(HEADERS, END_HEADERS, 1, block)).into()),
    ] {
        for (index, bytes) in cases.iter().enumerate() {
            attack(bytes, |mut end, outcome| {
                assert_eq!(outcome.map_err(|error| error.code), Err(code), "case {index}");
                assert_failed(&mut end, outcome.unwrap_err());
            });
        }
    }
}

#[test]
fn a_broken_rule_of_a_stream_resets_it_alone() {
    for (code, bytes) in [
        (Code::FLOW_CONTROL_ERROR, frame(DATA, 0, 1, &[0; BASE_WINDOW_BYTES + 1])),
        (Code::FLOW_CONTROL_ERROR, window_update(1, MAX_U31)),
        (Code::PROTOCOL_ERROR, window_update(1, 0)),
        (Code::PROTOCOL_ERROR, frame(HEADERS, END_HEADERS | END_STREAM, 1, STATUS_200)),
        (Code::STREAM_CLOSED, [frame(DATA, END_STREAM, 1, &[]), frame(DATA, 0, 1, b"late")].concat()),
    ] {
        let bytes = [bytes, frame(DATA, 0, 1, b"in flight"), frame(DATA, 0, 3, b"unharmed")].concat();
        attack(&bytes, |end, outcome| {
            assert_eq!((outcome, end.flows[0].reset), (Ok(()), Some(code)));
            assert_eq!(end.connection.output(), frame(RST_STREAM, 0, 1, &code.0.to_be_bytes()));
            assert_eq!(
                (&end.flows[0].received[..], &end.flows[1].received[..]),
                (&b""[..], &b"unharmed"[..])
            );
        });
    }
}

#[test]
fn a_malformed_head_resets_its_stream_alone() {
    let reset = frame(RST_STREAM, 0, 5, &Code::PROTOCOL_ERROR.0.to_be_bytes());
    for block in [
        &b""[..],
        b"\x02\x07CONNECT",
        b"\x02\x07CONNECT\x01\x03a b",
        b"\x02\x07CONNECT\x01\x03a:1\x84",
        b"\x02\x07CONNECT\x90\x01\x03a:1",
        b"\x08\x042000",
        b"\x88\x88",
    ] {
        for (index, mut end) in victims().into_iter().enumerate() {
            if index == 0 {
                end.open(200);
            }
            end.feed(&frame(HEADERS, END_HEADERS, 5, block)).unwrap();
            assert!(end.connection.output().ends_with(&reset), "{block:x?}");
            assert_eq!(end.live_streams(), 2);
        }
    }
}

#[test]
fn odd_but_legal_frames_are_taken() {
    let bytes = [
        frame(0xfe, 0xff, 7, &[0; 5000]),
        frame(PRIORITY, 0, 9, &[0; 5]),
        setting(0xffff, 1),
        frame(DATA, PADDED, 1, b"\x03one\0\0\0"),
        frame(DATA, PADDED | END_STREAM, 1 | 1 << 31, b"\x01 two\0"),
    ];
    attack(&bytes.concat(), |end, outcome| {
        assert_eq!(
            (outcome, &end.flows[0].received[..], end.flows[0].ended),
            (Ok(()), &b"one two"[..], true)
        );
    });

    let [_, mut server] = victims();
    let first = [&[2, 0, 0, 0, 0, 0], &REQUEST[..4], &[0, 0]].concat();
    server.feed(&frame(HEADERS, PADDED | flag::PRIORITY | END_STREAM, 9, &first)).unwrap();
    server.feed(&frame(CONTINUATION, END_HEADERS, 9, &REQUEST[4..])).unwrap();
    assert_eq!((&*server.flows[2].authority, server.flows[2].ended), ("localhost:200", true));
}

#[test]
fn go_aways_are_bounded() {
    for (count, code) in [(MAX_GO_AWAYS, None), (MAX_GO_AWAYS + 1, Some(Code::ENHANCE_YOUR_CALM))] {
        let frames = frame(GOAWAY, 0, 0, &[0; 8]).repeat(count.into());
        attack(&frames, |_, outcome| assert_eq!(outcome.err().map(|error| error.code), code));
    }
}

#[test]
fn a_second_go_away_names_no_later_stream_than_the_first() {
    let [_, mut server] = victims();
    server.connection.go_away();
    server.feed(&frame(HEADERS, END_HEADERS, 5, REQUEST)).unwrap();
    server.feed(&frame(PING, 0, 0, &[])).unwrap_err();
    let farewell = frame(GOAWAY, 0, 0, &[3, Code::FRAME_SIZE_ERROR.0].map(u32::to_be_bytes).concat());
    assert!(server.connection.output().ends_with(&farewell));
}

#[test]
fn a_peer_must_open_with_the_preface_and_settings() {
    for (connection, bytes) in [
        (Connection::server(), b"GET / HTTP/1.1\r\nHost: a\r\n\r\n".to_vec()),
        (Connection::server(), [&PREFACE[..], &frame(HEADERS, END_HEADERS, 1, REQUEST)].concat()),
        (Connection::client(), frame(SETTINGS, ACK, 0, &[])),
    ] {
        assert_eq!(End::new(connection).feed(&bytes).map_err(|error| error.code), Err(Code::PROTOCOL_ERROR));
    }
}

#[test]
fn a_peer_that_never_reads_costs_bounded_memory() {
    let [mut client, _] = victims();
    let pings = frame(PING, 0, 0, &[0; 8]).repeat(MAX_OUTPUT_BYTES / 16);
    assert_eq!(client.feed(&pings).map_err(|error| error.code), Err(Code::ENHANCE_YOUR_CALM));
    assert!(client.connection.output().len() < MAX_OUTPUT_BYTES + 100);
}

#[test]
fn streams_past_the_limit_are_refused_and_rapid_resets_are_no_offence() {
    let [_, mut server] = victims();
    let mut ids = (5..).step_by(2);
    for id in ids.by_ref().take(2 * MAX_STREAMS) {
        server
            .feed(&[frame(HEADERS, END_HEADERS, id, REQUEST), frame(RST_STREAM, 0, id, &[0; 4])].concat())
            .unwrap();
    }
    for id in ids.take(MAX_STREAMS) {
        server.feed(&frame(HEADERS, END_HEADERS, id, REQUEST)).unwrap();
    }
    assert_eq!(server.live_streams(), MAX_STREAMS);
    assert!(server.connection.output().ends_with(&Code::REFUSED_STREAM.0.to_be_bytes()));
}

/// Mostly well-formed frames, which get further into the parser than noise does.
fn plausible_frame() -> impl Strategy<Value = Vec<u8>> {
    let bytes = |length| prop::collection::vec(any::<u8>(), length);
    let stream = || prop::sample::select(vec![1, 3, 5]);
    let word = || prop_oneof![0..70_000u32, Just(MAX_U31), any::<u32>()];
    let block = prop_oneof![Just(REQUEST.to_vec()), Just(STATUS_200.to_vec()), bytes(0..20)];
    prop_oneof![
        6 => (0..2u8, stream(), bytes(0..40)).prop_map(|(flags, id, body)| frame(DATA, flags, id, &body)),
        4 => (4..6u8, stream(), block).prop_map(|(flags, id, block)| frame(HEADERS, flags, id, &block)),
        4 => (stream(), word()).prop_map(|(id, increment)| window_update(id, increment)),
        2 => (0..8u16, word()).prop_map(|(id, value)| setting(id, value)),
        1 => stream().prop_map(|id| frame(RST_STREAM, 0, id, &[0; 4])),
        1 => (0..6u8).prop_map(|last| frame(GOAWAY, 0, 0, &[0, 0, 0, last, 0, 0, 0, 0])),
        2 => (0..12u8, any::<u8>(), 0..6u32, bytes(0..13))
            .prop_map(|(kind, flags, id, body)| frame(kind, flags, id, &body)),
        1 => bytes(0..40),
    ]
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn any_bytes_give_the_same_outcome_however_they_are_split(
        frames in prop::collection::vec(plausible_frame(), 1..12),
        piece_bytes in 1..30usize,
    ) {
        let bytes = frames.concat();
        for (mut whole, mut split) in victims().into_iter().zip(victims()) {
            let outcome = whole.feed(&bytes);
            prop_assert_eq!(feed_in_pieces(&mut split, &bytes, piece_bytes), outcome);
            prop_assert_eq!(whole.connection.output(), split.connection.output());
            for (one, other) in whole.flows.iter().zip(&split.flows) {
                prop_assert_eq!((&one.received, one.ended, one.reset), (&other.received, other.ended, other.reset));
            }
            if let Err(error) = outcome {
                assert_failed(&mut whole, error);
            } else {
                // Whatever the peer did to the windows and settings, sending must not panic.
                whole.flows.iter_mut().for_each(|flow| flow.outgoing = vec![0; 100]);
                whole.pump(64);
            }
        }
    }
}
