//! Every bound of the device and its frontends.

use std::time::Duration;

/// Descriptors that are read from one queue before its owner must finish its turn, and one chain more.
pub const MAX_BATCH_DESCRIPTORS: usize = 8192;

/// One guest's memory. It costs address space, of which a process has 128 TiB.
pub const MAX_MEMORY_BYTES: u64 = 1 << 40;

/// That of all guests together.
pub const MAX_MAPPED_BYTES: u64 = 64 << 40;

/// How long a frontend has to finish a message that it has begun, or to make room for an answer. One that has
/// said nothing for this long gives way to the next.
pub const FRONTEND_PATIENCE: Duration = Duration::from_secs(2);

/// A device's frontends get this many requests at once, and then one each interval. A boot takes about 40.
pub const REQUEST_BURST: u32 = 1024;
pub const REQUEST_INTERVAL: Duration = Duration::from_millis(4);

/// A connection counts as this many requests.
pub const REQUESTS_PER_CONNECTION: u32 = 16;
