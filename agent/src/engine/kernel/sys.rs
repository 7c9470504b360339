//! The calls on `AF_VSOCK` sockets, and the memory that they read and write.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use ringway_vsock::Span;
use ringway_vsock::limits::MAX_SPANS;
use socket2::{Domain, Socket, Type};
use vm_memory::MmapRegion;

/// From `linux/vm_sockets.h`.
const SO_VM_SOCKETS_BUFFER_SIZE: libc::c_int = 0;
const SO_VM_SOCKETS_BUFFER_MAX_SIZE: libc::c_int = 2;

/// The credit that the kernel gives the proxy. We drain the socket at once, so it is seldom used; but Linux also
/// counts each small packet's overhead against it, and drops the connection when that overflows.
const BUFFER_BYTES: u64 = 32 << 20;

pub(super) fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::VSOCK, Type::STREAM.nonblocking(), None)?;
    for option in [SO_VM_SOCKETS_BUFFER_MAX_SIZE, SO_VM_SOCKETS_BUFFER_SIZE] {
        let (value, length) = (BUFFER_BYTES, size_of::<u64>() as libc::socklen_t);
        // SAFETY: the option is a `u64`, which lives through the call.
        check(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::AF_VSOCK, option, (&raw const value).cast(), length)
                as isize
        })?;
    }
    Ok(socket)
}

pub(super) fn receive(socket: &Socket, span: Span) -> io::Result<usize> {
    // SAFETY: a span that is in use is mapped for writing, and not borrowed.
    check(unsafe { libc::recv(socket.as_raw_fd(), span.start().cast(), span.len(), 0) })
}

pub(super) fn send(socket: &Socket, spans: &[Span]) -> io::Result<usize> {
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
pub(super) struct Arena {
    memory: MmapRegion,
    lent: usize,
}

impl Arena {
    pub(super) fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self { memory: MmapRegion::new(bytes).map_err(io::Error::other)?, lent: 0 })
    }

    /// The part that is not on loan. Only for the link that owns the arena to use or lend.
    pub(super) fn rest(&self) -> Span {
        // SAFETY: the region is mapped for reading and writing, is never borrowed, and lasts as long as the link.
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
