//! The count of all connections, and who may add to it.
//!
//! The last tenth of the cap, and of the descriptors, is kept from those who already hold much. So a sandbox that takes
//! all it can leaves its neighbours room.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::{Apart, Cap, Caps};
use crate::limits::KEPT_SHARE;

static TAKEN: Apart<AtomicUsize> = Apart(AtomicUsize::new(0));
static MOST: AtomicUsize = AtomicUsize::new(usize::MAX);
/// The descriptor number from which the kept ones start, and whether one of those has been seen.
static KEPT_DESCRIPTOR: AtomicUsize = AtomicUsize::new(usize::MAX);
static MAY_LACK_DESCRIPTORS: AtomicBool = AtomicBool::new(false);

pub(super) fn set_caps(caps: &Caps) {
    MOST.store(caps.connections, Relaxed);
    KEPT_DESCRIPTOR.store(Rank::Common.share_of(caps.descriptors), Relaxed);
}

/// How far into the cap a connection may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// Up to the part that is kept.
    Common,
    /// Through half of that: an HTTP client, which may be on its way to a modest sandbox.
    Visitor,
    /// To the end: its sandbox holds few.
    Modest,
}

impl Rank {
    fn share_of(self, most: usize) -> usize {
        match self {
            Self::Common => most - most / KEPT_SHARE,
            Self::Visitor => most - most / KEPT_SHARE / 2,
            Self::Modest => most,
        }
    }
}

/// Counts one connection until it is dropped.
#[derive(Debug)]
pub struct Permit(());

impl Permit {
    pub fn take(rank: Rank) -> Result<Self, Cap> {
        if rank == Rank::Common && lacks_descriptors() {
            return Err(Cap::Descriptors);
        }
        let most = rank.share_of(MOST.load(Relaxed));
        let taken = TAKEN.0.try_update(Relaxed, Relaxed, |taken| (taken < most).then_some(taken + 1));
        taken.map(|_| Self(())).map_err(|_| Cap::Connections)
    }

    pub fn count() -> usize {
        TAKEN.0.load(Relaxed)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        TAKEN.0.fetch_sub(1, Relaxed);
    }
}

/// Of what only the kept part is left, if of anything.
pub fn crowding() -> Option<Cap> {
    if Permit::count() >= Rank::Common.share_of(MOST.load(Relaxed)) {
        return Some(Cap::Connections);
    }
    lacks_descriptors().then_some(Cap::Descriptors)
}

/// The kernel hands out the lowest free number, so a fresh descriptor shows how many are in use.
pub fn note_descriptor(fresh: BorrowedFd<'_>) {
    if fresh.as_raw_fd() as usize >= KEPT_DESCRIPTOR.load(Relaxed) {
        MAY_LACK_DESCRIPTORS.store(true, Relaxed);
    }
}

/// It costs system calls only from a high descriptor until it has found a low one.
fn lacks_descriptors() -> bool {
    if !MAY_LACK_DESCRIPTORS.load(Relaxed) {
        return false;
    }
    let fresh = rustix::stdio::stderr().try_clone_to_owned();
    let has_room = fresh.is_ok_and(|fresh| (fresh.as_raw_fd() as usize) < KEPT_DESCRIPTOR.load(Relaxed));
    MAY_LACK_DESCRIPTORS.store(!has_room, Relaxed);
    !has_room
}
