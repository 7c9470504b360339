//! Answers from the app that no lane gives.

use std::time::Instant;

use super::*;
use crate::lanes::tls::Certificate;

const SERIAL: u64 = 7;

/// Asks once, hears the frames of stream 1 a byte at a time, and returns the count of answers.
fn hear(frames: &[(u8, u8, &[u8])]) -> Result<u64> {
    let site = Site::app(([127, 0, 0, 1], 0).into(), &Certificate::new()?)?;
    let (mut output, mut input, mut tally) = (Vec::new(), Vec::new(), Tally::new());
    let mut client = Http2::begin(&site, &mut output);
    client.ask(&site, Request { serial: SERIAL, due: Instant::now() }, &mut output);
    for &(kind, flags, payload) in frames {
        write_frame(&mut input, kind, flags, 1, |it| it.extend(payload));
    }
    input.chunks(1).try_for_each(|byte| client.hear(&site, byte, &mut output, &mut tally))?;
    client.end(true, &mut tally)?;
    Ok(tally.latencies.count())
}

#[test]
fn padding_continuations_and_table_sizes_are_passed_over() {
    let body = protocol::request(SERIAL);
    let padded = [&[2], &body[..9], &[0, 0]].concat();
    let frames = [
        (HEADERS, 0, &[0x20, 0x3f, 0xe1][..]),
        (CONTINUATION, END_HEADERS, &[0x1f, STATUS_200]),
        (DATA, PADDED, &padded),
        (DATA, END_STREAM, &body[9..]),
    ];
    assert_eq!(hear(&frames).unwrap(), 1);
}

#[test]
fn only_the_whole_right_answer_passes() {
    let (head, body) = ((HEADERS, END_HEADERS, &[STATUS_200][..]), protocol::request(SERIAL));
    for (frames, reason) in [
        ([head, (DATA, END_STREAM, &protocol::request(SERIAL + 1))], "not that of its request"),
        ([head, (DATA, END_STREAM, &[&body[..], &[0]].concat())], "not that of its request"),
        ([head, (DATA, END_STREAM, &body[..63])], "has 63 bytes"),
        ([head, (DATA, 0, &body)], "unanswered"),
        ([head, (DATA, PADDED, &[9])], "bad padding"),
        ([head, (RST_STREAM, 0, &[0, 0, 0, 2])], "reset with error 2"),
        ([(HEADERS, END_HEADERS, b"\x08\x03502"), (DATA, END_STREAM, &body)], "status 502"),
        ([(DATA, END_STREAM, &body), head], "before its head"),
    ] {
        let error = hear(&frames).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
