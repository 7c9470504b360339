//! The agent's own listeners, which are no app's.

use std::collections::HashSet;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Hold its lock while one starts or stops listening, and while the kernel lists them, so that the two agree.
#[derive(Clone, Default)]
pub(crate) struct OwnSockets(Arc<Mutex<Inodes>>);

#[derive(Default)]
pub(crate) struct Inodes(HashSet<u64>);

impl OwnSockets {
    pub fn lock(&self) -> MutexGuard<'_, Inodes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Inodes {
    pub fn insert(&mut self, socket: impl AsFd) {
        self.0.extend(rustix::fs::fstat(socket).map(|status| status.st_ino));
    }

    pub fn remove(&mut self, socket: impl AsFd) {
        if let Ok(status) = rustix::fs::fstat(socket) {
            self.0.remove(&status.st_ino);
        }
    }

    pub(super) fn contains(&self, inode: u64) -> bool {
        self.0.contains(&inode)
    }
}
