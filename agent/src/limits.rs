//! The bounds on what leaves the guest.

/// Host ports with listeners. Any more are reported as busy.
pub const MAX_HOST_PORTS: usize = 4096;

/// Connects that wait for the host's answer, or for their handshake. A further SYN is left for the app to repeat.
pub const MAX_CONNECTS: usize = 16_384;

/// How long an app has to repeat its first SYN, or to finish a handshake that the host has granted, and up to a
/// second more.
pub const HANDSHAKE_SECONDS: u64 = 3;

/// Finished handshakes that are remembered, so that a late copy of a SYN asks for no second connection.
pub const REMEMBERED_CONNECTS: usize = 4096;

/// What the kernel copies of each SYN. No header is longer, and data is not wanted.
pub const SYN_BYTES: u32 = 512;

/// What we ask the kernel to hold of SYNs, and of each family's datagrams. It may cut this to `net.core.rmem_max`.
pub const QUEUE_BYTES: usize = 4 << 20;

/// SYNs taken in one turn. They are cheap, and an app loses a second for one that overflows the kernel's queue.
pub const SYNS_PER_TURN: usize = 1024;

/// Connections, or datagrams, taken from one socket in one turn.
pub const ARRIVALS_PER_TURN: usize = 64;

/// The most turns that the exit status waits for what the apps had sent before it.
pub const MAX_REPORT_DELAY_TURNS: usize = 1024;
