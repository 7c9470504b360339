//! Waiting on a descriptor that tokio has no type for, or that is shared with other programs.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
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

/// Blocks even if another program has left the file non-blocking.
pub fn when_ready(
    file: &mut File,
    events: PollFlags,
    mut attempt: impl FnMut(&mut File) -> io::Result<usize>,
) -> io::Result<usize> {
    loop {
        match attempt(file) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                retry_on_intr(|| poll(&mut [PollFd::new(file, events)], None))?;
            }
            result => return result,
        }
    }
}

pub fn copy_of(descriptor: impl AsFd) -> io::Result<File> {
    descriptor.as_fd().try_clone_to_owned().map(File::from)
}

/// Blocks as [`when_ready`] does.
pub fn write_all(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match when_ready(file, PollFlags::OUT, |file| file.write(bytes))? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => bytes = &bytes[written..],
        }
    }
    Ok(())
}
