//! HTTP/1 framing, wherever Ringway follows it. The first byte chooses the place.
//!
//! - However the bytes are split, the next hop gets the same.
//! - An independent reader finds in that just one message, with the payload that was sent and no doubt of its end.
//! - An answer that was cut never looks whole.
//! - On a host port nothing but `Host` is rewritten, and the guest cannot forge who is asking.

use ringway_http::head::{blank_bytes, request_end};
use ringway_http::{Ending, Progress, Refusal};

use crate::input::{Input, turns};
use crate::rigs::bench::{Bench, download, upload};
use crate::rigs::wire::Wire;
use crate::strict::{Body, Framing, Head};

/// What an app may be answering.
const REQUESTS: [&str; 4] = [
    "GET /my-app/80/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "HEAD /my-app/80/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "GET /my-app/80/ HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: my-app-80.localhost\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
];

pub fn check(mut input: Input<'_>) {
    let place = input.below(4 + REQUESTS.len());
    let (step, bytes) = input.split_text();
    match place {
        0 | 1 => check_request(&bytes[blank_bytes(&bytes)..], step),
        2 => check_rewriter(&turns(&bytes), step),
        3 => check_identity(&turns(&bytes), step),
        _ => check_answer(REQUESTS[place - 4], &bytes, step),
    }
}

/// What the app gets, and how long the client's head was. `None` if the request is refused or broken.
fn pass_request(bytes: &[u8], step: usize) -> Option<(Vec<u8>, usize)> {
    let mut seen = 0;
    let head_bytes = loop {
        let arrived = bytes.get(..seen + step.min(bytes.len() - seen)).filter(|it| it.len() > seen)?;
        let end = request_end(arrived, std::mem::replace(&mut seen, arrived.len())).ok()?;
        if let Some(end) = end {
            break end;
        }
    };
    let mut exchange = Bench::open().admit(&bytes[..seen])?.ok()?;
    let got = upload(&mut exchange, &bytes[seen..], step);
    (exchange.progress() == Progress::Waiting).then_some((got, head_bytes))
}

fn check_request(bytes: &[u8], step: usize) {
    let whole = pass_request(bytes, usize::MAX);
    assert!(whole == pass_request(bytes, step), "the split made a difference");
    let Some((got, head_bytes)) = whole else { return };
    let mut rest = &got[..];
    let head = Head::read(&mut rest);
    assert_eq!(head.values("host").len(), 1);
    let body = Body::read(&mut rest, head.request_framing());
    assert!(rest.is_empty(), "the app got more than one request");
    let sent = Body::read(&mut &bytes[head_bytes..], head.request_framing());
    assert!((sent.payload, sent.is_whole) == (body.payload, body.is_whole), "the body has changed");
}

fn check_answer(request: &str, bytes: &[u8], step: usize) {
    let [whole, split] = [usize::MAX, step].map(|step| {
        let mut exchange = Bench::open().admit(request.as_bytes()).unwrap().ok().unwrap();
        upload(&mut exchange, b"", 1);
        let got = download(&mut exchange, bytes, step);
        let progress = exchange.progress();
        let (ending, record) = exchange.end(Refusal::no_answer);
        let is_cut = record.is_some_and(|record| record.error.is_some());
        check_what_the_client_got(&got, request.starts_with("HEAD"), &ending, is_cut);
        (got, progress, std::mem::discriminant(&ending))
    });
    assert!(whole == split, "the split made a difference");
}

fn check_what_the_client_got(mut got: &[u8], is_to_head: bool, ending: &Ending, is_cut: bool) {
    let framing = loop {
        if got.is_empty() {
            return assert!(matches!(ending, Ending::Answer(_)), "the client has no answer");
        }
        let head = Head::read(&mut got);
        if let 101 | 200.. = head.status() {
            break head.answer_framing(is_to_head);
        }
    };
    let body = Body::read(&mut got, framing);
    assert!(got.is_empty(), "the client got more than one answer");
    match ending {
        Ending::Answer(_) => panic!("the client gets a second answer"),
        Ending::Continue(_) => assert!(body.is_whole && !is_cut && framing != Framing::UntilClose),
        Ending::Close => assert_eq!(body.is_whole, !is_cut, "a cut answer looks whole, or a whole one cut"),
        Ending::Reset => assert!(is_cut),
    }
}

/// What the server gets.
fn pass_outbound(new: fn() -> Wire, turns: &[&[u8]], step: usize) -> Vec<u8> {
    let [whole, split] = [usize::MAX, step].map(|step| {
        let wire = new().play(turns, step);
        (wire.is_cut(), wire.to_server)
    });
    assert!(whole == split, "the split made a difference");
    whole.1
}

fn check_rewriter(turns: &[&[u8]], step: usize) {
    // A folded line may continue a `Host`.
    let without_hosts = |bytes: &[u8]| {
        let kept = bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| {
            let is_host = line.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"host:"));
            !is_host && !matches!(line, [b' ' | b'\t', ..])
        });
        Vec::from_iter(kept).concat()
    };
    let sent = Vec::from_iter(turns.iter().step_by(2).copied()).concat();
    let got = pass_outbound(Wire::host_port, turns, step);
    assert!(without_hosts(&got) == without_hosts(&sent), "more than Host was rewritten");
}

fn check_identity(turns: &[&[u8]], step: usize) {
    let got = pass_outbound(Wire::identity, turns, step);
    let mut rest = &got[..];
    while !rest.is_empty() {
        let mut head = Head::read(&mut rest);
        let body = Body::read(&mut rest, head.request_framing());
        let may_have_switched = turns.len() > 1 && !head.values("upgrade").is_empty();
        head.fields.extend(body.trailers);
        assert_eq!(head.values("x-sand-sandbox-id"), [b"box-1"]);
        assert_eq!(head.values("x-forwarded-for"), [b"127.0.0.1"]);
        assert_eq!(head.values("host"), [b"127.0.0.1:3845"]);
        if may_have_switched || !body.is_whole {
            break;
        }
    }
}
