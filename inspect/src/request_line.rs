//! Tells an HTTP/1.x request line (RFC 9112 §3) from any other start, at the first byte that differs.

use ringway_http::is_token;

use crate::limits::MAX_METHOD_BYTES;

const VERSION: &[u8] = b"HTTP/1.";

#[derive(Default)]
pub(crate) struct RequestLine {
    part: Part,
    method: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum Part {
    /// Or an empty line before it.
    #[default]
    Method,
    TargetStart,
    Target,
    /// So many of its bytes have been seen.
    Version(usize),
    End,
    LineFeed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Line {
    Unfinished,
    Request,
    Other,
}

impl RequestLine {
    pub(crate) fn method(&self) -> &[u8] {
        &self.method
    }

    pub(crate) fn has_begun(&self) -> bool {
        !self.method.is_empty()
    }

    /// Takes `input` up to the line's end, or up to a byte that no request line has there.
    pub(crate) fn read(&mut self, input: &mut &[u8]) -> Line {
        while let [byte, rest @ ..] = *input {
            self.part = match (self.part, *byte) {
                (Part::Method, b'\r' | b'\n') if !self.has_begun() => Part::Method,
                (Part::Method, b' ') if self.has_begun() => Part::TargetStart,
                (Part::Method, byte) if is_token(byte) && self.method.len() < MAX_METHOD_BYTES => {
                    self.method.push(byte);
                    Part::Method
                }
                (Part::TargetStart | Part::Target, b'!'..=b'~' | 0x80..) => Part::Target,
                (Part::Target, b' ') => Part::Version(0),
                (Part::Version(seen), byte) if VERSION.get(seen) == Some(&byte) => Part::Version(seen + 1),
                (Part::Version(seen), b'0'..=b'9') if seen == VERSION.len() => Part::End,
                (Part::End, b'\r') => Part::LineFeed,
                (Part::End | Part::LineFeed, b'\n') => {
                    *input = rest;
                    return Line::Request;
                }
                _ => return Line::Other,
            };
            *input = rest;
        }
        Line::Unfinished
    }
}
