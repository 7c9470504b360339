//! Every bound of the front. Those of HTTP itself are in `ringway_http::limits`.

use std::time::Duration;

/// The first read of a request. What it takes of a body is copied.
pub(super) const FIRST_READ_BYTES: usize = 4 << 10;

/// A further read of a long head, or of bytes that are thrown away.
pub(super) const LONG_READ_BYTES: usize = 16 << 10;

/// Closing a socket that is still being written to sends a reset, which can destroy the last answer. So a client may
/// go on sending for this long in all, with pauses of up to this long.
pub(super) const LINGER: Duration = Duration::from_secs(30);
pub(super) const LINGER_PAUSE: Duration = Duration::from_secs(2);

/// How long an error waits for the agent to say which ports listen, and how often it looks.
pub(super) const PORTS_WAIT: Duration = Duration::from_millis(250);
pub(super) const PORTS_LOOK: Duration = Duration::from_millis(2);

/// Timers served in one turn.
pub(super) const TIMERS_PER_TURN: usize = 128;
