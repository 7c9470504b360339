//! Waiting on a descriptor that tokio has no type for.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub struct Readable(AsyncFd<OwnedFd>);

impl Readable {
    pub fn new(descriptor: OwnedFd) -> io::Result<Self> {
        // SAFETY: an `OwnedFd` is open and keeps its number until it is dropped, and this type gives out no
        // way to replace it.
        Ok(Self(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?))
    }

    /// Calls `attempt` whenever the descriptor is readable, until it gives anything but `WouldBlock`.
    pub async fn until<T>(&self, attempt: impl FnMut(&OwnedFd) -> io::Result<T>) -> io::Result<T> {
        self.0.async_io(Interest::READABLE, attempt).await
    }
}
