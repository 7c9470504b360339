//! The calls on a link's sockets, and the memory that they read and write.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use ringway_vsock::Span;
use ringway_vsock::limits::MAX_SPANS;
use vm_memory::MmapRegion;

pub(super) fn receive(socket: &OwnedFd, span: Span) -> io::Result<usize> {
    // SAFETY: a span that is in use is mapped for writing, and not borrowed.
    check(unsafe { libc::recv(socket.as_raw_fd(), span.start().cast(), span.len(), 0) })
}

pub(super) fn send(socket: &OwnedFd, spans: &[Span]) -> io::Result<usize> {
    // SAFETY: a `msghdr` is integers and pointers, for which zero is valid.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (spans.as_ptr().cast_mut().cast(), spans.len().min(MAX_SPANS));
    // SAFETY: spans are laid out as `iovec`s, and are mapped while they are in use.
    check(unsafe { libc::sendmsg(socket.as_raw_fd(), &message, libc::MSG_NOSIGNAL) })
}

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Memory that is lent out from its start, and taken back all at once.
pub(crate) struct Arena {
    memory: MmapRegion,
    lent: usize,
}

impl Arena {
    pub(crate) fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self { memory: MmapRegion::new(bytes).map_err(io::Error::other)?, lent: 0 })
    }

    /// The part that is not on loan. Only for the arena's owner to use or lend.
    pub(crate) fn rest(&self) -> Span {
        // SAFETY: the region is mapped for reading and writing, is never borrowed, and lasts as long as its owner.
        unsafe { Span::new(self.memory.as_ptr(), self.memory.size()) }
            .part(self.lent, self.memory.size() - self.lent)
    }

    pub(super) fn lend(&mut self, bytes: usize) -> Span {
        let span = self.rest().part(0, bytes);
        self.lent += bytes;
        span
    }

    pub(super) fn take_back(&mut self) {
        self.lent = 0;
    }
}
