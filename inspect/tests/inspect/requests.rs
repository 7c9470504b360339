//! HTTP/1.x on egress.

use ringway_inspect::Spoken;

use crate::identity::AMBIGUOUS;
use crate::wire::{OTHER_STARTS, Wire, for_each_split, refusal, text};

const GOOD: &str = "GET / HTTP/1.1\r\nHost: good.test\r\n\r\n";
const BAD: &str = "GET / HTTP/1.1\r\nHost: bad.test\r\n\r\n";
const ANSWER: &str = "HTTP/1.1 204 None\r\n\r\n";

/// `$` is the name.
const SPELLINGS: &[&str] = &[
    "GET / HTTP/1.1\r\nHost: $\r\n\r\n",
    "\r\n\n GET / HTTP/1.0\nhOST:\t$ \n\n",
    "get\t/a b  http/1.1 \r\nHost:$\r\n\r\n",
    "GET\x0b/\x0cHTTP/01.10\r\nHost : $\r\n\r\n",
    "BREW /\u{e0} HTTP/2.0\r\nHost:\r\n $\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: good.test\r\nHost: $\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: $\r\nHost: good.test\r\n\r\n",
    "GET hTTps://$/a@b HTTP/1.1\r\nHost: good.test\r\n\r\n",
    "GET http://good.test?a HTTP/1.1\r\nHost: $\r\n\r\n",
    "CONNECT $ HTTP/1.1\r\n\r\n",
];

#[test]
fn each_spelling_of_a_name_is_asked_about() {
    for spelling in SPELLINGS {
        let sent = spelling.replace('$', "good.too:81");
        for_each_split(Wire::egress, &sent, |wire| {
            assert_eq!(wire.got(), sent);
            assert!(wire.asked(Spoken::Http).contains(&"good.too:81".into()), "{sent:?}");
        });
        let sent = spelling.replace('$', "bad.test:81");
        assert_eq!(Wire::egress().client(&sent).got().trim(), "");
        for_each_split(Wire::egress, &sent, |wire| {
            assert_eq!(wire.refusal(), 403, "{sent:?}");
            assert!(!wire.got().trim_start().contains('\n'), "{sent:?}");
        });
    }
}

#[test]
fn every_request_of_a_connection_is_judged() {
    let with_bodies = [
        format!("PUT / HTTP/1.1\r\nHost: good\r\nContent-Length: {}\r\n\r\n{BAD}", BAD.len()),
        format!(
            "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{BAD}\r\n0\r\nA: b\r\n\r\n",
            BAD.len()
        ),
    ];
    let allowed = [GOOD, &with_bodies.concat(), "\r\n"].concat();
    for_each_split(Wire::egress, allowed.clone() + BAD + GOOD, |wire| {
        assert_eq!(wire.got(), allowed);
        assert!(wire.is_cut() && wire.to_client.is_empty());
    });
    let mut wire = Wire::egress();
    wire.client(GOOD).server(ANSWER).to_client.clear();
    assert!(refusal(&wire.client(BAD).to_client).1.contains("\"bad.test\""));
}

#[test]
fn a_request_with_no_name_passes() {
    for sent in ["GET / HTTP/1.0\r\n\r\n", "OPTIONS * HTTP/1.1\r\nHost:\r\n\r\n", "CONNECT /rpc HTTP/1.0\n\n"]
    {
        assert_eq!(Wire::egress().client(sent).got(), sent);
    }
}

#[test]
fn what_is_clearly_http_and_cannot_be_read_is_cut() {
    let lines = [
        "GET / HTTP/1.1\rHost: bad\r\n\r\n",
        "GET http://good@bad/ HTTP/1.1\r\n\r\n",
        "GET http://good\\.bad/ HTTP/1.1\r\n\r\n",
        "GET http://good\t.bad/ HTTP/1.1\r\n\r\n",
        "GET http:///bad/ HTTP/1.1\r\n\r\n",
        "GET http:bad HTTP/1.1\r\n\r\n",
    ];
    for sent in AMBIGUOUS.iter().map(|it| format!("PUT / HTTP/1.1\r\n{it}")).chain(lines.map(String::from)) {
        let mut wire = Wire::egress();
        assert_eq!((wire.client(&sent).got(), wire.refusal()), (String::new(), 400), "{sent:?}");
    }
    let (long, spaces) = ("a".repeat(70_000), " ".repeat(70_000));
    for start in
        [format!("/{long} HTTP/1.1"), format!("{spaces}/ HTTP/1.1"), format!("/ HTTP/1.1\r\nA: {long}")]
    {
        let mut wire = Wire::egress();
        assert_eq!(wire.client_in_batches(format!("GET {start}\r\nHost: bad\r\n\r\n"), 999).refusal(), 431);
        assert!(!wire.got().contains("bad"));
    }
}

#[test]
fn nothing_hides_behind_an_allowed_request() {
    let chunked = "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
    for (first, junk) in
        [(GOOD, "junk\r\n"), (GOOD, "\x16\x03\x01"), (chunked, "0\n\n"), (chunked, "0\r\nHost: bad\r\n\r\n")]
    {
        for_each_split(Wire::egress, [first, junk, BAD].concat(), |wire| {
            assert!(wire.is_cut() && !wire.got().contains("bad"), "{junk:?}");
        });
    }
}

#[test]
fn a_request_that_has_no_end_or_no_version_is_judged_too() {
    for sent in ["GET / HTTP/1.1\r\nHost: $", "GET http://$/\r\n", "GET http://$/"] {
        assert_eq!(Wire::egress().client(sent.replace('$', "bad")).client_ends().refusal(), 403);
        let sent = sent.replace('$', "good");
        assert_eq!(Wire::egress().client(&sent).client_ends().got(), sent);
    }
}

#[test]
fn host_is_judged_after_a_line_that_only_lenient_servers_take() {
    for sent in [
        "GET /\r\nhOST: $\r\n\r\n",
        "POST / RTSP/1.0\r\nHostile: bad\r\nHost:\r\n $\r\n\r\n",
        "GET /\r\nConnection: keep-alive\r\n\r\nGET / HTTP/1.1\r\nHost: $\r\n\r\n",
    ] {
        let allowed = sent.replace('$', "good");
        for end in 0..allowed.len() {
            assert_eq!(Wire::egress().client(&allowed[..=end]).got(), allowed[..=end]);
        }
        for_each_split(Wire::egress, sent.replace('$', "evil"), |wire| {
            assert!(wire.is_cut() && !wire.got().contains("evil\r\n"));
        });
    }
    assert!(Wire::egress().client("GET /\r\nHost: bad").client_ends().is_cut());
}

#[test]
fn a_server_that_speaks_first_does_not_end_the_check() {
    let mut wire = Wire::egress();
    wire.server("hello").client(GOOD).client(BAD);
    assert!(wire.is_cut() && wire.got() == GOOD && wire.to_client == b"hello");
}

#[test]
fn other_protocols_are_neither_changed_nor_held() {
    for start in OTHER_STARTS {
        for_each_split(Wire::egress, start, |wire| {
            assert_eq!(wire.to_server, *start);
            assert!(!wire.inspector.holds_bytes() && !wire.is_cut());
        });
    }
    for bulk in ["x".repeat(1 << 20), format!("SET key {}", "x".repeat(1 << 20))] {
        let mut wire = Wire::egress();
        assert!(wire.client(&bulk).got() == bulk && wire.is_raw());
    }
    assert!(Wire::egress().client(GOOD).server(GOOD).client("an echo is no web server\n").is_raw());
}

#[test]
fn a_refusal_suits_its_request() {
    let answer = text(&Wire::egress().client("HEAD / HTTP/1.1\r\nHost: bad\r\n\r\n").to_client);
    assert!(answer.starts_with("HTTP/1.1 403 ") && answer.ends_with("\r\n\r\n"), "{answer}");
    let (_, cause) = refusal(&Wire::egress().client(b"GET http://\x1b[2J\xff/ HTTP/1.1\r\n\r\n").to_client);
    assert!(cause.ends_with(r#""\x1b[2J\xff""#), "{cause}");
}
