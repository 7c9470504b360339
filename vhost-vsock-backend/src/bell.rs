//! Signals an eventfd whose owner is not trusted.
//!
//! A write to an eventfd waits if its counter is full and its file is blocking. The frontend shares that file, and
//! can bring about both after any check of ours. The kernel's own signals never wait, and a ring gives one to its
//! registered eventfd at each completion. So a bell is the smallest ring, and ringing it runs a no-op.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use io_uring::{IoUring, opcode};

/// Its eventfd changes only while its queue is stopped, so nobody waits for the lock.
pub(crate) struct Bell(Mutex<IoUring>);

impl Bell {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Mutex::new(IoUring::new(1)?)))
    }

    /// The ring keeps the eventfd alive, with no descriptor.
    pub(crate) fn point_at(&self, eventfd: Option<&File>) -> io::Result<()> {
        let ring = self.lock();
        // This fails if there was none.
        let _ = ring.submitter().unregister_eventfd();
        eventfd.map_or(Ok(()), |eventfd| ring.submitter().register_eventfd(eventfd.as_raw_fd()))
    }

    pub(crate) fn ring(&self) {
        let mut ring = self.lock();
        // SAFETY: a no-op points at no memory. If the queue is full, it holds one that could not be submitted.
        let _ = unsafe { ring.submission().push(&opcode::Nop::new().build()) };
        let _ = ring.submit();
        ring.completion().for_each(drop);
    }

    fn lock(&self) -> MutexGuard<'_, IoUring> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
