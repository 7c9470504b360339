//! The process's supply of descriptors.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Clients leave this many descriptors for the API and for new sandboxes, or a quarter if that is less.
const RESERVE: u64 = 128;

/// Raises the soft limit to the hard one.
pub(crate) fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the descriptor limit: {error}");
    }
}

/// Whether one more client would leave the reserve alone, for whoever accepts one by itself. `any` is duplicated.
pub fn has_room_for_client(any: BorrowedFd<'_>) -> bool {
    Ceiling::read().has_room(any)
}

/// The descriptor number from which the reserve starts.
#[derive(Clone, Copy)]
pub(crate) struct Ceiling(u64);

impl Ceiling {
    pub(crate) fn read() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self(limit - RESERVE.min(limit / 4))
    }

    /// How many lie below it.
    pub(crate) fn descriptors(self) -> usize {
        self.0.try_into().unwrap_or(usize::MAX)
    }

    /// The kernel hands out the lowest free number, so a fresh descriptor shows how many are in use.
    pub(crate) fn is_reached_by(self, fresh: BorrowedFd<'_>) -> bool {
        fresh.as_raw_fd() as u64 >= self.0
    }

    /// Whether a client could have a descriptor now. `any` is duplicated to find out.
    pub(crate) fn has_room(self, any: BorrowedFd<'_>) -> bool {
        any.try_clone_to_owned().is_ok_and(|fresh| !self.is_reached_by(fresh.as_fd()))
    }
}
