//! The HTTP/2 framing that proxy and agent share. No I/O, no `unsafe`.
//!
//! A tunnel is one HTTP/2 connection (RFC 9113) with prior knowledge, and each TCP connection is one
//! `CONNECT` stream on it: `END_STREAM` is FIN and `RST_STREAM` is RST. `docs/tunnel.md` has the wire format.
//!
//! Payload never passes through this crate. [`Connection::read`] copies frame headers out of a [`Source`] and
//! says where each payload lies; [`Connection::reserve`] and [`Connection::commit`] give the header for a
//! payload that the caller has put in place. Every other frame waits in [`Connection::output`].

#![forbid(unsafe_code)]

pub mod boot;
pub mod capsule;
pub mod changes;
mod connection;
pub mod control;
mod error;
pub mod frame;
mod head;
pub mod huffman;
pub mod limits;
mod receive;
mod settings;
pub mod stdio;
mod stream;
mod target;
mod window;

pub use connection::Connection;
pub use error::{Code, ConnectionError, OpenError};
pub use receive::{Event, Source};
pub use stream::StreamId;
pub use target::{Target, status};
pub use window::{Budget, Window};

/// The vsock port on which each end listens for the other's tunnel.
pub const VSOCK_PORT: u32 = 53;
