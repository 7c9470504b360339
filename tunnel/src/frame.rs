//! The nine bytes that start every frame, and the rules that can be checked from them alone.

use crate::error::{Code, ConnectionError};
use crate::limits::{MAX_BLOCK_BYTES, MAX_FRAME_BYTES};

pub const HEADER_BYTES: usize = 9;

/// What a client sends first (RFC 9113 §3.4).
pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The largest stream id, window and window increment.
pub const MAX_U31: u32 = (1 << 31) - 1;

pub mod kind {
    pub const DATA: u8 = 0x0;
    pub const HEADERS: u8 = 0x1;
    pub const PRIORITY: u8 = 0x2;
    pub const RST_STREAM: u8 = 0x3;
    pub const SETTINGS: u8 = 0x4;
    pub const PUSH_PROMISE: u8 = 0x5;
    pub const PING: u8 = 0x6;
    pub const GOAWAY: u8 = 0x7;
    pub const WINDOW_UPDATE: u8 = 0x8;
    pub const CONTINUATION: u8 = 0x9;
}

pub mod flag {
    pub const END_STREAM: u8 = 0x1;
    pub const ACK: u8 = 0x1;
    pub const END_HEADERS: u8 = 0x4;
    pub const PADDED: u8 = 0x8;
    pub const PRIORITY: u8 = 0x20;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub length: usize,
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
}

impl Header {
    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Self {
        Self {
            length: u32::from_be_bytes([0, bytes[0], bytes[1], bytes[2]]) as usize,
            kind: bytes[3],
            flags: bytes[4],
            stream: word(bytes, 5) & MAX_U31,
        }
    }

    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let [_, high, middle, low] = (self.length as u32).to_be_bytes();
        let [a, b, c, d] = self.stream.to_be_bytes();
        [high, middle, low, self.kind, self.flags, a, b, c, d]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Checks the length and stream id against what RFC 9113 §6 allows for the frame's type.
    pub(crate) fn check(&self) -> Result<(), ConnectionError> {
        let (length, on_stream) = (self.length, self.stream != 0);
        let (sized, placed) = match self.kind {
            kind::DATA => (length > 0 || !self.has(flag::PADDED), on_stream),
            kind::HEADERS | kind::CONTINUATION => (true, on_stream),
            kind::PRIORITY => (length == 5, on_stream),
            kind::RST_STREAM => (length == 4, on_stream),
            kind::SETTINGS if self.has(flag::ACK) => (length == 0, !on_stream),
            kind::SETTINGS => (length % 6 == 0, !on_stream),
            kind::PUSH_PROMISE => return Err(ConnectionError::protocol("push is not enabled")),
            kind::PING => (length == 8, !on_stream),
            kind::GOAWAY => (length >= 8, !on_stream),
            kind::WINDOW_UPDATE => (length == 4, true),
            _ => (true, true),
        };
        if !sized || length > MAX_FRAME_BYTES {
            Err(ConnectionError::new(Code::FRAME_SIZE_ERROR, "a frame has the wrong length for its type"))
        } else if !placed {
            Err(ConnectionError::protocol("a frame has the wrong stream id for its type"))
        } else if self.kept_bytes() > MAX_BLOCK_BYTES {
            Err(ConnectionError::new(Code::ENHANCE_YOUR_CALM, "a header block or SETTINGS frame is too long"))
        } else {
            Ok(())
        }
    }

    /// How much of the payload's start has to be copied out and read.
    pub(crate) fn kept_bytes(&self) -> usize {
        match self.kind {
            kind::DATA => usize::from(self.has(flag::PADDED)),
            kind::GOAWAY => 8,
            kind::PRIORITY => 0,
            known if known <= kind::CONTINUATION => self.length,
            _ => 0,
        }
    }
}

/// The big-endian word at `offset`, which the frame's checked length covers.
pub(crate) fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes([bytes[offset], bytes[offset + 1], bytes[offset + 2], bytes[offset + 3]])
}

/// Appends a whole frame.
pub fn write(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    output.extend_from_slice(&Header { length: payload.len(), kind, flags, stream }.encode());
    output.extend_from_slice(payload);
}
