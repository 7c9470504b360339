//! The bounds of forwards, outbound connections and a sandbox's share of its core, and the defaults of the caps. The
//! front and the edge have their own.

use std::time::Duration;

/// Connections that one sandbox may have open or dialling, to host ports and the world together.
pub const MAX_OUTBOUND_CONNECTIONS: usize = 4096;

/// Its streams to the resolver, with those whose answers it has yet to read.
pub(crate) const MAX_LOOKUP_STREAMS: usize = 2048;

/// Clients of one sandbox's gated forwards that have yet to be let in. A new one takes the place of the oldest.
pub(crate) const MAX_CALLERS: usize = 1024;
/// The same, while only the kept connections are left.
pub(crate) const FEW_CALLERS: usize = 16;

/// How long each has to send its head, and up to a second more.
pub(crate) const CALLER_TIME: Duration = Duration::from_secs(10);

/// Reads with which a refused caller's further bytes are dropped, so that its answer is not overtaken by a reset.
pub(crate) const MAX_DISCARDS: u8 = 16;

/// How long a drain waits for a silent client's next request, or its first. A busy client is then never closed just
/// as it sends one.
pub const fn drain_patience(is_new: bool) -> Duration {
    Duration::from_millis(if is_new { 2000 } else { 100 })
}

/// The time that a sandbox may waste at once. It regains a part in this many of the time that passes.
pub(crate) const FREE_WASTE: Duration = Duration::from_millis(50);
pub(crate) const TIME_PER_FREE_WASTE: u32 = 100;

/// Past that, it rests for this many times as long as each turn takes, within these bounds.
pub(crate) const REST_PER_WASTE: u32 = 19;
pub(crate) const MIN_REST: Duration = Duration::from_millis(2);
pub(crate) const MAX_REST: Duration = Duration::from_secs(1);

/// After a turn this long, a sandbox whose neighbours have work rests for as long again.
pub(crate) const LONG_TURN: Duration = Duration::from_millis(2);

/// All that a tunnel carries.
pub const DEFAULT_SANDBOX_CONNECTIONS: usize = ringway_tunnel::limits::MAX_STREAMS;
/// One sandbox can fill half of them.
pub const DEFAULT_STREAMS: usize = 2 * DEFAULT_SANDBOX_CONNECTIONS;
pub const DEFAULT_BUFFER_BYTES: usize = 2 << 30;
pub const DEFAULT_SANDBOX_BUFFER_BYTES: usize = 512 << 20;

/// HTTP clients that found no room, and are being told so. More are reset.
pub(crate) const MAX_REFUSED_CLIENTS: usize = 1024;

/// What each of its timeouts is cut to for such a client, and for one that has a kept place.
pub(crate) const HURRIED_TIME: Duration = Duration::from_secs(3);

/// The least time between two lines in the log about one cap.
pub(crate) const CAP_LOG_PAUSE: Duration = Duration::from_secs(10);
