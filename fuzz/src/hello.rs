//! The names that a guest speaks on egress: in TLS hellos, and in HTTP/1 and HTTP/2 requests.
//!
//! - However the bytes are split, the same names are judged, with the same verdict. No byte is altered.
//! - In what reaches the server, an independent reader finds no hello or first request with a name that was not
//!   judged and allowed.
//! - An inspector that only watches misses no name, and loses no byte.

use ringway_inspect::Spoken;

use crate::input::{Input, turns};
use crate::rigs::wire::{Wire, text};

const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;

pub fn check(input: Input<'_>) {
    let (step, bytes) = input.split_text();
    let turns = turns(&bytes);
    let sent = Vec::from_iter(turns.iter().step_by(2).copied()).concat();
    let whole = Wire::egress().play(&turns, usize::MAX);
    let split = Wire::egress().play(&turns, step);
    let watching = Wire::watching().play(&turns, step);

    assert_eq!(whole.is_cut(), split.is_cut(), "the split made a difference");
    for wire in [&whole, &split, &watching] {
        for spoken in [Spoken::Tls, Spoken::Http] {
            assert_eq!(wire.asked(spoken), whole.asked(spoken));
        }
        let unsent = sent.strip_prefix(&wire.to_server[..]).expect("bytes were altered");
        // A chunk's line is passed on only when it is whole.
        assert!(wire.is_cut() || !unsent.contains(&b'\n'), "bytes were lost");
    }
    assert!(watching.is_cut() || watching.to_server == sent, "bytes were lost");
    if turns.len() > 1 && turns[0].len() < sent.len() {
        // The server may have settled the matter before the rest was sent.
        return;
    }
    for wire in [&whole, &split] {
        let tls = server_names(&wire.to_server).into_iter().map(|name| (Spoken::Tls, name));
        for (spoken, name) in tls.chain(hosts(&wire.to_server).into_iter().map(|it| (Spoken::Http, it))) {
            let is_allowed = name.starts_with("good") && wire.asked(spoken).contains(&name);
            assert!(is_allowed || name.is_empty(), "{name:?} has reached the server");
        }
    }
}

/// Takes a length of so many bytes, and then that many.
fn vector<'a>(input: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let length = input.split_off(..length_bytes)?.iter().fold(0, |sum, &byte| sum * 256 + usize::from(byte));
    input.split_off(..length)
}

/// The names in the first two hellos, for a server that skips every other record and stops at the first flaw.
fn server_names(mut records: &[u8]) -> Vec<String> {
    let (mut handshake, mut names) = (Vec::new(), Vec::new());
    while let [kind @ 20..=23, 3, _, high, low, rest @ ..] = records {
        let (content, rest) = rest.split_at(rest.len().min(u16::from_be_bytes([*high, *low]).into()));
        handshake.extend_from_slice(if *kind == HANDSHAKE { content } else { &[] });
        records = rest;
    }
    let mut messages = &handshake[..];
    for _ in 0..2 {
        let Some(&CLIENT_HELLO) = messages.split_off_first() else { break };
        if vector(&mut messages, 3).and_then(|hello| add_names(hello, &mut names)).is_none() {
            break;
        }
    }
    names
}

fn add_names(mut hello: &[u8], names: &mut Vec<String>) -> Option<()> {
    let _version_and_random = hello.split_off(..34)?;
    let _session_suites_and_compression =
        (vector(&mut hello, 1)?, vector(&mut hello, 2)?, vector(&mut hello, 1)?);
    let mut extensions = vector(&mut hello, 2)?;
    while let Some(kind) = extensions.split_off(..2) {
        let mut data = vector(&mut extensions, 2)?;
        let mut list = if kind == [0, 0] { vector(&mut data, 2)? } else { &[] };
        while let Some(_name_type) = list.split_off_first() {
            names.push(text(vector(&mut list, 2)?));
        }
    }
    Some(())
}

/// The `Host` fields of a first request.
fn hosts(bytes: &[u8]) -> Vec<String> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    let is_whole = request.parse(bytes).is_ok_and(|status| status.is_complete());
    // The inspector takes a first word of 64 KiB, or one with no target after it, for another protocol's.
    let is_request = is_whole && request.method.is_some_and(|method| method.len() < 1000);
    let is_request =
        is_request && request.path.is_some_and(|path| path.len() < 1000 || path.starts_with('/'));
    let fields =
        request.headers.iter().filter(|header| is_request && header.name.eq_ignore_ascii_case("host"));
    fields.map(|header| text(header.value)).collect()
}
