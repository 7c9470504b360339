//! Every bound of HTTP/1.1 and of credentials.

use std::time::Duration;

/// A head, a request's or an answer's, with its first line. Trailers have the same bound.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
pub const MAX_HEADERS: usize = 256;

/// A chunk's size, with its extensions.
pub const MAX_CHUNK_LINE_BYTES: usize = 4 << 10;

/// By default, how long a client has to send a head, from its first byte or from connecting.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// By default, how long a client may be quiet between requests. Load balancers give up after 60 s, and should be
/// the ones to close.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// By default, how long a client may pause within a request's body while the app has not begun to answer.
pub const BODY_TIMEOUT: Duration = Duration::from_secs(5 * 60);

/// How much of the client's own text an error or a record repeats.
pub const MAX_QUOTED_BYTES: usize = 1 << 10;

/// Listening ports that an error names.
pub const MAX_LISTED_PORTS: usize = 32;

/// Wrong signatures that one address may offer for one sandbox at once, and how soon each is forgiven.
pub const GUESSES_PER_ADDRESS: (u32, Duration) = (10, Duration::from_secs(1));

/// The same for all addresses together, but for those that have lately shown a right signature.
pub const GUESSES_PER_SANDBOX: (u32, Duration) = (100, Duration::from_millis(200));

/// How many of those a sandbox remembers.
pub const MAX_PROVEN_ADDRESSES: usize = 64;
