//! Every bound of the tunnel.

/// Streams that a server lets its client have open.
pub const MAX_STREAMS: usize = 32_768;

/// The largest frame that we take. Only `DATA` may be this long.
pub const MAX_FRAME_BYTES: usize = 1 << 20;

/// The largest header block, or `SETTINGS` payload, that we take.
pub const MAX_BLOCK_BYTES: usize = 2 << 10;

/// With this much output unsent, no stream is opened.
pub const BUSY_OUTPUT_BYTES: usize = 1 << 20;

/// With this much output unsent, the peer is asking for answers that it does not read.
pub const MAX_OUTPUT_BYTES: usize = 4 << 20;

/// Each `GOAWAY` may cost a look at every stream, and a graceful end needs only two.
pub const MAX_GO_AWAYS: u8 = 8;

/// A client asks for a fresh connection after this many streams, long before the ids (2^30) run out.
pub const STREAMS_PER_CONNECTION: u32 = 1 << 29;

/// Every stream has this window whatever the budget says. It is HTTP/2's default.
pub const BASE_WINDOW_BYTES: usize = 65_535;

/// The most that a stream's window grows to.
pub const MAX_WINDOW_BYTES: usize = 4 << 20;

/// What one sandbox's windows may hold together, beyond their base.
pub const WINDOW_BUDGET_BYTES: usize = 64 << 20;

/// The longest control message.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// The longest payload of UDP, which only IPv6 reaches.
pub const MAX_DATAGRAM_BYTES: usize = 65_527;
