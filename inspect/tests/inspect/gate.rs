//! The `CONNECT` of a gated forward.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ringway_inspect::gate::{MAX_HEAD_BYTES, Verdict, judge, timed_out};

use crate::wire::{refusal, text};

fn verdict(bytes: &str) -> Verdict {
    judge(bytes.as_bytes(), |token| token == b"to:ken")
}

fn assert_is_407(answer: &[u8]) {
    assert_eq!(refusal(answer).0, 407);
    assert!(text(answer).contains("\r\nProxy-Authenticate: Basic realm="));
}

#[test]
fn the_token_opens_it_once_the_head_is_whole() {
    for head in [
        "CONNECT guest:1 HTTP/1.1\r\nHost: guest:1\r\nProxy-Authorization: Bearer to:ken\r\n\r\n".into(),
        "\r\nCONNECT /any HTTP/1.0\nproxy-authorization:bearer  to:ken \n\n".into(),
        format!(
            "CONNECT [::1]:2 HTTP/1.1\r\nProxy-Authorization: Basic {}\r\n\r\n",
            STANDARD.encode("me:to:ken")
        ),
        format!("CONNECT a HTTP/1.1\r\nProxy-Authorization: BASIC {}\r\n\r\n", STANDARD.encode(":to:ken")),
    ] {
        (0..head.len()).for_each(|end| assert_eq!(verdict(&head[..end]), Verdict::NeedMore));
        let Verdict::Open { head_bytes, answer } = verdict(&(head.clone() + &"early".repeat(9000))) else {
            panic!("{head:?}")
        };
        assert_eq!(head_bytes, head.len());
        assert!(answer.starts_with(b"HTTP/1.1 200 ") && answer.ends_with(b"\r\n\r\n"));
    }
}

#[test]
fn anything_else_gets_a_407() {
    let fields = [
        "A: b".into(),
        "Authorization: Bearer to:ken".into(),
        "Proxy-Authorization: Bearer to:ke".into(),
        "Proxy-Authorization: Bearer".into(),
        "Proxy-Authorization: to:ken".into(),
        "Proxy-Authorization: Basic to:ken".into(),
        format!("Proxy-Authorization: Basic {}", STANDARD.encode("to:ken")),
        "Proxy-Authorization: Bearer guess\r\nProxy-Authorization: Bearer to:ken".into(),
        "Proxy-Authorization: Bearer to:ken\r\nno colon".into(),
        format!("Proxy-Authorization: Bearer to:ken\r\nA: {}", "a".repeat(MAX_HEAD_BYTES)),
    ];
    let starts = ["G", "\x16", "CONNECTS", "CONNECT a\r\n", &"\n".repeat(MAX_HEAD_BYTES)].map(String::from);
    for sent in fields.map(|it: String| format!("CONNECT a:1 HTTP/1.1\r\n{it}\r\n\r\n")).iter().chain(&starts)
    {
        let Verdict::Refuse { answer } = verdict(sent) else { panic!("{sent:?}") };
        assert_is_407(&answer);
    }
    assert_is_407(&timed_out());
}
