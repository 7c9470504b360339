//! Every bound on what is read of a connection.

pub use ringway_http::limits::{MAX_HEAD_BYTES, MAX_HEADERS};

/// The head that opens a gated forward. Anybody who reaches the port can make us keep this much.
pub const MAX_GATE_HEAD_BYTES: usize = 16 << 10;

/// On a host port, a longer first word is another protocol's.
pub const MAX_METHOD_BYTES: usize = 64;

/// How much is remembered of a field that streams through, and the longest `Host` that is rewritten.
pub const MAX_FIELD_BYTES: usize = 8 << 10;

/// Client bytes behind an unanswered upgrade. With more, the upgrade counts as refused until its answer
/// comes.
pub const MAX_WAITING_BYTES: usize = 64 << 10;

/// A deeper pipeline still works, but its answers are no longer followed, so none of them can leave HTTP.
pub const MAX_UNANSWERED_REQUESTS: usize = 16 << 10;

/// A ClientHello's body with no vector empty that may not be, and with every vector full (RFC 8446 §4.1.2).
pub const MIN_HELLO_BYTES: usize = 2 + 32 + 1 + (2 + 2) + (1 + 1);
pub const MAX_HELLO_BYTES: usize = 2 + 32 + (1 + 32) + (2 + 65_534) + (1 + 255) + (2 + 65_535);

/// Of the records that carry a hello. If they are so small that there is more, only the last are held back.
pub const MAX_HELD_RECORD_BYTES: usize = 160 << 10;

/// What a connection may keep whatever the others do, and what all of a sandbox's may keep beyond that.
pub const UNBUDGETED_BYTES: usize = 16 << 10;
pub const BUDGET_BYTES: usize = 32 << 20;

/// Names in one hello or one request, each of which costs a walk through the rules.
pub const MAX_NAMES: usize = 16;

/// HPACK's dynamic table. A server allows 4 KiB unless it offers more.
pub const MAX_HPACK_TABLE_BYTES: usize = 16 << 10;

/// A chunk up to this long costs less to copy than to pass on by itself.
pub const SHORT_CHUNK_BYTES: u64 = 256;

/// How much of the server's bytes to read for a head, and for the line that follows a long chunk.
pub const HEAD_READ_BYTES: usize = 2 << 10;
pub const LINE_READ_BYTES: usize = 32;
