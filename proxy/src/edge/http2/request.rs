//! A stream's request, as HTTP/1.1.
//!
//! Nothing can be smuggled through. `h2` has refused line breaks in any field, blanks in the method and the path,
//! `Transfer-Encoding` and its kin, and a body that differs from its `Content-Length`. The framing is ours alone.
//! Whatever else is wrong is written out as it is, so that the front refuses it with its usual answer.

use std::io::Write;

use http::header::{CONTENT_LENGTH, COOKIE, HOST, SEC_WEBSOCKET_KEY, TRAILER};
use http::request::Parts;
use http::{HeaderMap, Method};
use ringway_relay::pipe::Far;

use super::flow::{Intake, Piece};
use crate::edge::pipe::send_all;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing<'a> {
    /// There is no body, or it has the length that the client gave.
    Sized,
    Chunked,
    /// With this `Sec-WebSocket-Key`.
    WebSocket(&'a str),
}

impl Framing<'_> {
    pub(crate) fn of(request: &Parts, body: &Intake) -> Self {
        // Only chunks can carry trailers.
        let is_sized = request.headers.contains_key(CONTENT_LENGTH) && !request.headers.contains_key(TRAILER);
        if body.is_spent() || is_sized { Self::Sized } else { Self::Chunked }
    }
}

pub(crate) fn write_head(request: &Parts, framing: Framing<'_>) -> Vec<u8> {
    let Parts { method, uri, headers, .. } = request;
    let is_websocket = matches!(framing, Framing::WebSocket(_));
    let authority = uri.authority().map(|authority| authority.as_str());
    let target = uri.path_and_query().map(|target| target.as_str()).filter(|target| !target.is_empty());

    let mut head = Vec::with_capacity(512);
    let method = if is_websocket { "GET" } else { method.as_str() };
    for part in [method, " ", target.or(authority).unwrap_or_default(), " HTTP/1.1\r\n"] {
        head.extend_from_slice(part.as_bytes());
    }
    if let Some(authority) = authority {
        write_field(&mut head, "host", authority.as_bytes());
    }
    let mut has_cookies = false;
    for (name, value) in headers {
        let value = value.as_bytes();
        if name == COOKIE && std::mem::replace(&mut has_cookies, true) {
            // RFC 9113, 8.2.3. The values of one name come together, so the last line is the cookies'.
            head.truncate(head.len() - 2);
            [b"; ", value, b"\r\n"].iter().for_each(|part| head.extend_from_slice(part));
        } else if !(name == CONTENT_LENGTH
            || name == SEC_WEBSOCKET_KEY && is_websocket
            || name == HOST && authority.is_some_and(|same| same.as_bytes().eq_ignore_ascii_case(value)))
        {
            write_field(&mut head, name.as_str(), value);
        }
    }
    match (framing, headers.get(CONTENT_LENGTH)) {
        (Framing::Sized, Some(length)) => write_field(&mut head, "content-length", length.as_bytes()),
        // Some servers answer 411 without it.
        (Framing::Sized, None) if matches!(request.method, Method::POST | Method::PUT | Method::PATCH) => {
            write_field(&mut head, "content-length", b"0")
        }
        (Framing::Sized, None) => {}
        (Framing::Chunked, _) => write_field(&mut head, "transfer-encoding", b"chunked"),
        (Framing::WebSocket(key), _) => {
            write_field(&mut head, "connection", b"Upgrade");
            write_field(&mut head, "upgrade", b"websocket");
            write_field(&mut head, "sec-websocket-key", key.as_bytes());
        }
    }
    head.extend_from_slice(b"\r\n");
    head
}

pub(crate) fn write_field(head: &mut Vec<u8>, name: &str, value: &[u8]) {
    [name.as_bytes(), b": ", value, b"\r\n"].iter().for_each(|part| head.extend_from_slice(part));
}

/// `None` if the client has gone before the end. If the front has, the caller sees that on the pipe.
pub(super) async fn send_body(far: &Far, body: &mut Intake, is_chunked: bool) -> Option<()> {
    loop {
        let (bytes, is_last) = match body.next().await.ok()? {
            Piece::Data(data) if is_chunked => (chunk(&data), false),
            Piece::Data(data) => (data, false),
            Piece::End(trailers) if is_chunked => (last_chunk(&trailers.unwrap_or_default()), true),
            Piece::End(_) => return Some(()),
        };
        send(far, body, &bytes).await?;
        if is_last {
            return Some(());
        }
    }
}

/// Like [`send_body`], for any part of the request.
pub(super) async fn send(far: &Far, body: &mut Intake, bytes: &[u8]) -> Option<()> {
    let sent = body.during(send_all(far, bytes)).await.ok()?;
    if sent.is_err() {
        body.hold().await;
    }
    sent.ok()
}

fn chunk(data: &[u8]) -> Vec<u8> {
    let mut chunk = Vec::with_capacity(data.len() + 12);
    let _ = write!(chunk, "{:x}\r\n", data.len());
    [data, b"\r\n"].iter().for_each(|part| chunk.extend_from_slice(part));
    chunk
}

fn last_chunk(trailers: &HeaderMap) -> Vec<u8> {
    let mut chunk = b"0\r\n".to_vec();
    for (name, value) in trailers.iter().filter(|(name, _)| **name != CONTENT_LENGTH && **name != HOST) {
        write_field(&mut chunk, name.as_str(), value.as_bytes());
    }
    chunk.extend_from_slice(b"\r\n");
    chunk
}
