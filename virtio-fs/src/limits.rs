//! Every bound on what a guest can make the server hold, and on how long the guest trusts an answer.

use std::time::Duration;

use rustix::process::{Resource, getrlimit};

/// The largest virtqueue that a frontend may ask for.
pub const QUEUE_SIZE: usize = 1024;

/// The largest write, and room for its headers.
pub const REQUEST_BYTES: usize = (1 << 20) + 4096;

/// How far a node can lie below the nearest open folder, and still be found again.
pub const DEPTH: usize = 2048;

/// Mounts, counting each subvolume of one.
pub const VOLUMES: usize = 1 << 16;

/// How many guest threads can be in the middle of repeating an `open`.
pub const RETRIES: usize = 64;

/// Folders watched for changes on the host. They count towards the user's `fs.inotify.max_user_watches`.
pub const WATCHES: usize = 8192;

/// Changed names that the guest has yet to hear of. Of any more it never hears.
pub const CHANGES: usize = 16_384;

/// inotify events taken in at one go: the kernel's default for how many can wait.
pub const EVENTS: usize = 16_384;

/// How long the guest trusts a name or a file's status, where it can write and where it cannot.
pub const WRITABLE_TRUST: Duration = Duration::from_secs(1);
pub const READ_ONLY_TRUST: Duration = Duration::from_secs(5);

/// Two changes this close together may leave a file with the same times.
pub const TIME_GRAIN: Duration = Duration::from_secs(2);

/// Descriptors for the device itself, and for the request in hand.
const SPARE_DESCRIPTORS: usize = 64;

/// The bounds that depend on the descriptor limit, or that tests lower.
#[derive(Clone, Copy)]
pub struct Limits {
    pub nodes: usize,
    /// Folders kept open for speed alone.
    pub folders: usize,
    /// Each takes up to two descriptors.
    pub handles: usize,
}

impl Limits {
    pub fn of_this_process() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 16) as usize;
        let usable = limit.saturating_sub(SPARE_DESCRIPTORS);
        let folders = (usable / 4).min(1024);
        Self { nodes: 400_000, folders, handles: (usable - folders) / 2 }
    }
}
