//! Every bound of a vsock endpoint.

/// Connections at once. A sandbox needs two, and one more for each roll-over that is still draining.
pub const MAX_CONNECTIONS: usize = 64;

/// Resets waiting for a buffer. At this many, the peer's packets wait too.
pub const MAX_PENDING_RESETS: usize = 256;

/// The credit that we give each connection. It costs no memory, as packets are used where they lie.
pub const BUF_ALLOC: u32 = 16 << 20;

/// The longest payload that we send or take in one packet, which is the longest that Linux does.
pub const MAX_PAYLOAD_BYTES: usize = 64 << 10;

/// Spans in one packet or one claim: the most that a vectored system call takes.
pub const MAX_SPANS: usize = 1024;

/// Empty buffers claimed between two commits, so that a queue of tiny ones cannot hold a core.
pub const MAX_LOAN_BUFFERS: usize = 1024;

/// Packets taken between two releases, so that a flood cannot hold a core.
pub const MAX_BATCH_PACKETS: usize = 256;
