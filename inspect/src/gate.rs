//! The `CONNECT` that opens a gated forward (RFC 9110 §9.3.6 and §11.7).

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ringway_http::head::{blank_bytes, find_end};
use ringway_http::{Answer, Manner, Refusal, strip_prefix};

use crate::head::Head;
pub use crate::limits::MAX_GATE_HEAD_BYTES as MAX_HEAD_BYTES;
use crate::request_line::{Line, RequestLine};

const OPEN: &[u8] = b"HTTP/1.1 200 Connection established\r\n\r\n";

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    NeedMore,
    /// The client gets `answer`, and what it has sent after the first `head_bytes` is for the app.
    Open {
        head_bytes: usize,
        answer: &'static [u8],
    },
    Refuse {
        answer: Vec<u8>,
    },
}

/// Judges all that a client has sent so far. With [`MAX_HEAD_BYTES`] of them it needs no more.
pub fn judge(bytes: &[u8], is_token: impl Fn(&[u8]) -> bool) -> Verdict {
    let refuse = |cause| Verdict::Refuse { answer: refusal(cause) };
    let bytes = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
    let (blank, request) = bytes.split_at(blank_bytes(bytes));
    let is_connect = request.iter().zip(b"CONNECT ").all(|(one, other)| one == other);
    if !is_connect || RequestLine::default().read(&mut &*request) == Line::Other {
        return refuse("the connection does not start with an HTTP/1.x CONNECT");
    }
    let Some(end) = find_end(request, 0) else {
        return if bytes.len() < MAX_HEAD_BYTES {
            Verdict::NeedMore
        } else {
            refuse("the head is too large")
        };
    };
    let Ok(head) = Head::parse(&request[..end]) else { return refuse("the head is malformed") };
    match head.values("proxy-authorization").next().map(token) {
        None => refuse("the request has no Proxy-Authorization"),
        Some(Some(token)) if is_token(&token) => {
            Verdict::Open { head_bytes: blank.len() + end, answer: OPEN }
        }
        Some(_) => refuse("the credential is not this sandbox's token"),
    }
}

/// For a client whose head has not come in time.
pub fn timed_out() -> Vec<u8> {
    refusal("the CONNECT did not arrive in time")
}

fn token(credential: &[u8]) -> Option<Vec<u8>> {
    if let Some(token) = strip_prefix(credential, "Bearer ") {
        return Some(token.trim_ascii().into());
    }
    let coded = str::from_utf8(strip_prefix(credential, "Basic ")?).ok()?;
    let mut pair = STANDARD_NO_PAD.decode(coded.trim_ascii().trim_end_matches('=')).ok()?;
    Some(pair.split_off(memchr::memchr(b':', &pair)? + 1))
}

fn refusal(cause: &'static str) -> Vec<u8> {
    let refusal = Refusal {
        status: 407,
        code: "unauthorized",
        message: "this forward is gated",
        cause: cause.into(),
        remediation: "Start with an HTTP CONNECT that has `Proxy-Authorization: Bearer <token>`, \
                      or use `ringway connect`."
            .into(),
        is_passing: false,
    };
    let mut answer = Answer::refuse(refusal, Manner::default());
    // Basic is first, as some clients look no further.
    for scheme in ["Basic", "Bearer"] {
        answer.fields.push(("Proxy-Authenticate", format!("{scheme} realm=\"ringway\"")));
    }
    let mut bytes = Vec::new();
    answer.write(&mut bytes);
    bytes
}
