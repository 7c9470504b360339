//! Answers that are sound HTTP/1.1, but cannot be put into HTTP/2. They are refused here, like any other bad one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use crate::field::{Fields, Name};
use crate::head::Request;
use crate::route::Caller;

/// RFC 6455, 1.3.
const KEY_SUFFIX: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// What the client speaks.
pub(super) enum Dialect {
    Http1,
    Http2,
    /// RFC 8441. The `Sec-WebSocket-Key` was the proxy's own, so it must check that this is the answer.
    Http2WebSocket(Box<str>),
}

fn value<'a>(fields: Fields<'a>, name: &str) -> &'a [u8] {
    fields.iter().find(|(_, it)| it.name.eq_ignore_ascii_case(name)).map_or(b"", |(_, it)| it.value)
}

impl Dialect {
    pub(super) fn of(request: &Request<'_>, caller: &Caller) -> Self {
        if !caller.is_http2 {
            Self::Http1
        } else if request.upgrades() {
            let claim = [value(request.fields, "sec-websocket-key"), KEY_SUFFIX].concat();
            Self::Http2WebSocket(STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, &claim)).into())
        } else {
            Self::Http2
        }
    }

    pub(super) fn check(&self, status: u16, fields: Fields<'_>) -> Result<(), &'static str> {
        let is_coded = || fields.all(Name::TransferEncoding).any(|it| !it.eq_ignore_ascii_case(b"chunked"));
        match (self, status) {
            (Self::Http1, _) => Ok(()),
            (Self::Http2WebSocket(proof), 101)
                if value(fields, "sec-websocket-accept") != proof.as_bytes() =>
            {
                Err("its Sec-WebSocket-Accept is wrong")
            }
            // To this client, any 2xx would say that the WebSocket is open.
            (Self::Http2WebSocket(_), 200..300) => Err("it does not open the WebSocket"),
            _ if is_coded() => Err("HTTP/2 has no transfer codings; use Content-Encoding"),
            _ => Ok(()),
        }
    }
}
