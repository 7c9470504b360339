//! Errors, by scope. A stream's error is an [`Event::Reset`](crate::Event::Reset); a connection's ends it.

/// An HTTP/2 error code (RFC 9113 §7). Unknown values are legal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u32);

impl Code {
    pub const NO_ERROR: Self = Self(0x0);
    pub const PROTOCOL_ERROR: Self = Self(0x1);
    pub const FLOW_CONTROL_ERROR: Self = Self(0x3);
    pub const STREAM_CLOSED: Self = Self(0x5);
    pub const FRAME_SIZE_ERROR: Self = Self(0x6);
    pub const REFUSED_STREAM: Self = Self(0x7);
    pub const CANCEL: Self = Self(0x8);
    pub const COMPRESSION_ERROR: Self = Self(0x9);
    pub const CONNECT_ERROR: Self = Self(0xa);
    pub const ENHANCE_YOUR_CALM: Self = Self(0xb);
}

/// The peer broke a rule of the connection as a whole. A `GOAWAY` that says so is in the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} (HTTP/2 error {:#x})", code.0)]
pub struct ConnectionError {
    pub code: Code,
    pub reason: &'static str,
}

impl ConnectionError {
    pub(crate) fn new(code: Code, reason: &'static str) -> Self {
        Self { code, reason }
    }

    pub(crate) fn protocol(reason: &'static str) -> Self {
        Self::new(Code::PROTOCOL_ERROR, reason)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error("this connection opens no more streams")]
    Retired,
    #[error("the peer allows no more streams at once")]
    TooManyStreams,
    #[error("the peer is not reading")]
    Backlog,
}
