//! The bounds of forwards and outbound connections. The front and the edge have their own.

use std::time::Duration;

/// Connections that one sandbox may have open or dialling, to host ports and the world together.
pub const MAX_OUTBOUND_CONNECTIONS: usize = 4096;

/// Its streams to the resolver, with those whose answers it has yet to read.
pub(crate) const MAX_LOOKUP_STREAMS: usize = 2048;

/// Clients of one sandbox's gated forwards that have yet to be let in. A new one takes the place of the oldest.
pub(crate) const MAX_CALLERS: usize = 1024;

/// How long each has to send its head, and up to a second more.
pub(crate) const CALLER_TIME: Duration = Duration::from_secs(10);

/// Reads with which a refused caller's further bytes are dropped, so that its answer is not overtaken by a reset.
pub(crate) const MAX_DISCARDS: u8 = 16;

/// How long a drain waits for a silent client's next request, or its first. A busy client is then never closed just
/// as it sends one.
pub const fn drain_patience(is_new: bool) -> Duration {
    Duration::from_millis(if is_new { 2000 } else { 100 })
}
