//! Egress whose names no rule cares about yet, and what cannot be read.

use ringway_inspect::{Inspector, Spoken};

use crate::hellos::{hello, named, records};
use crate::identity::AMBIGUOUS;
use crate::wire::{UNREADABLE, Wire, for_each_split};

const GOOD: &str = "GET / HTTP/1.1\r\nHost: good.test\r\n\r\n";

fn unreadable() -> Vec<(Spoken, Vec<u8>)> {
    let others = [
        format!("{GOOD}a stream with no length\n"),
        "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\nzz\r\n".into(),
        "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nHost: a\r\n\r\n".into(),
        "61 <13>1 - web nginx - - - \"GET / HTTP/1.1\" 200\nanother line\n\n".into(),
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x09\0\0\0\0\x01".into(),
    ];
    let http = AMBIGUOUS.iter().map(|rest| format!("PUT / HTTP/1.1\r\n{rest}")).chain(others);
    let tls = (Spoken::Tls, records(&hello(&[0, 0, 9]), [3, 1], 1 << 14));
    http.map(|text| (Spoken::Http, text.into_bytes())).chain([tls]).collect()
}

#[test]
fn what_cannot_be_read_passes_whole_and_at_once() {
    for (spoken, start) in unreadable() {
        let (sent, mut wire) = ([&start, GOOD.as_bytes()].concat(), Wire::watching());
        for (index, byte) in sent.iter().enumerate() {
            assert_eq!(wire.client([*byte]).to_server, sent[..=index]);
            assert!(!wire.inspector.holds_bytes());
        }
        for_each_split(Wire::watching, &sent, |wire| {
            assert!(wire.to_server == sent && wire.is_raw(), "{}", start.escape_ascii());
            assert_eq!(wire.asked(spoken).last().unwrap(), UNREADABLE);
        });
    }
    let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(100_000));
    assert!(Wire::watching().client(&long).got() == long);
}

#[test]
fn otherwise_it_is_cut_and_the_judge_hears_of_it_once() {
    for (spoken, sent) in unreadable() {
        for mut wire in [Wire::egress(), Wire::judged(Inspector::watching, false)] {
            assert!(wire.client(&sent).client(GOOD).is_cut(), "{}", sent.escape_ascii());
            assert_eq!(wire.asked(spoken).iter().filter(|name| *name == UNREADABLE).count(), 1);
        }
    }
}

#[test]
fn a_name_that_has_since_been_denied_never_arrives_whole() {
    let requests = [GOOD, &GOOD.replace("good", "bad")].concat().into_bytes();
    for (spoken, sent) in [(Spoken::Http, requests), (Spoken::Tls, named("bad.test"))] {
        for_each_split(Wire::watching, &sent, |wire| {
            assert!(wire.is_cut() && sent[..sent.len() - 1].starts_with(&wire.to_server));
            assert_eq!(wire.asked(spoken).last().unwrap(), "bad.test");
        });
    }
}
