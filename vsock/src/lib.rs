//! The virtio-vsock stream protocol, for either side of the rings.
//!
//! Device and driver exchange *packets*, each a 44-byte [`Header`](packet::Header) and a payload, through two
//! virtqueues. A *connection* is a pair of ports. `REQUEST` and `RESPONSE` open one, `RW` carries its bytes,
//! `SHUTDOWN` ends either direction and `RST` forgets it. Every packet also reports *credit*: the size of its
//! sender's buffer (`buf_alloc`) and how many bytes it has taken out of it so far (`fwd_cnt`, which wraps).
//! Nobody sends more than the other has room for.
//!
//! The protocol is symmetric, so one [`Endpoint`] serves the host's device and the agent's driver; each brings
//! its own [`Rings`]. An endpoint is a [`Link`]: it lends out the rings' buffers as [`Span`]s, so that sockets
//! can be read into them and written from them. Nothing here does I/O.

pub mod connection;
mod endpoint;
pub mod limits;
mod link;
pub mod packet;
mod rings;
mod span;

pub use endpoint::Endpoint;
pub use link::{Arrival, Channel, Link, Need};
pub use rings::Rings;
pub use span::{Cursor, Span};

/// The host's context id, fixed by the specification.
pub const HOST_CID: u64 = 2;

/// Every guest's context id. Each has a device to itself, so they need not differ.
pub const GUEST_CID: u64 = 3;
