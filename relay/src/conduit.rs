//! What a stream is joined to: a TCP socket, or a pipe that stands in for one. No call waits.

use std::os::fd::{AsFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{self, SendFlags, Shutdown};

use crate::pipe::Near;
use crate::reactor::{Reactor, Token};
use crate::socket;

pub enum Conduit {
    /// It must be non-blocking.
    Socket(OwnedFd),
    Pipe(Near),
}

impl Conduit {
    /// Reports each time that something new can be read, and now if something can.
    pub fn watch(&self, reactor: &mut Reactor, token: Token) {
        match self {
            Self::Socket(socket) => reactor.watch(socket.as_fd(), token),
            Self::Pipe(pipe) => pipe.watch(Some((reactor.pipe_poster(), token))),
        }
    }

    pub fn unwatch(&self, reactor: &mut Reactor, token: Token) {
        match self {
            Self::Socket(_) => reactor.cancel(token),
            Self::Pipe(pipe) => pipe.watch(None),
        }
    }

    /// Reports at least once when there is room, or an error.
    pub fn watch_for_room(&self, reactor: &mut Reactor, token: Token) {
        match self {
            Self::Socket(socket) => reactor.watch_for_room(socket.as_fd(), token),
            Self::Pipe(pipe) => pipe.watch_for_room(Some((reactor.pipe_poster(), token))),
        }
    }

    pub fn unwatch_for_room(&self, reactor: &mut Reactor, token: Token) {
        match self {
            Self::Socket(_) => reactor.cancel(token),
            Self::Pipe(pipe) => pipe.watch_for_room(None),
        }
    }

    pub fn send(&self, bytes: &[u8]) -> Result<usize, Errno> {
        match self {
            Self::Socket(socket) => net::send(socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL),
            Self::Pipe(pipe) => pipe.0.send(bytes.len(), |most, target| target.extend(&bytes[..most])),
        }
    }

    /// Sends FIN. If that fails the connection has been reset, which its watch reports.
    pub fn finish(&self) {
        match self {
            Self::Socket(socket) => drop(net::shutdown(socket, Shutdown::Write)),
            Self::Pipe(pipe) => pipe.finish(),
        }
    }

    /// Closes it, with RST or FIN. Its watches must have been ended.
    pub fn close(self, reactor: &mut Reactor, resets: bool) {
        match self {
            Self::Socket(socket) => {
                match resets {
                    true => socket::reset_on_close(socket.as_fd()),
                    false => socket::finish_on_close(socket.as_fd()),
                }
                reactor.close(socket);
            }
            Self::Pipe(_) if resets => {}
            Self::Pipe(pipe) => pipe.finish(),
        }
    }

    /// Whether it holds bytes that its peer is alive to take.
    pub fn is_sending(&self) -> bool {
        // The count stays as it was after a reset.
        matches!(self, Self::Socket(socket) if self.unsent_bytes() > 0 && net::getpeername(socket).is_ok())
    }

    /// Bytes that it has taken, and that a reset would discard. A pipe discards none.
    pub(crate) fn unsent_bytes(&self) -> usize {
        match self {
            Self::Socket(socket) => socket::unsent_bytes(socket.as_fd()),
            Self::Pipe(_) => 0,
        }
    }

    pub(crate) fn take_error(&self) -> Option<Errno> {
        match self {
            Self::Socket(socket) => net::sockopt::socket_error(socket).ok()?.err(),
            Self::Pipe(pipe) => pipe.error(),
        }
    }

    pub(crate) fn unread_bytes(&self) -> usize {
        match self {
            Self::Socket(socket) => socket::unread_bytes(socket.as_fd()),
            Self::Pipe(pipe) => pipe.unread_bytes(),
        }
    }

    pub(crate) fn room_bytes(&self) -> usize {
        match self {
            Self::Socket(socket) => socket::room_bytes(socket.as_fd()),
            Self::Pipe(pipe) => pipe.room_bytes(),
        }
    }

    pub(crate) fn limit_unsent(&self, bytes: Option<usize>) {
        if let Self::Socket(socket) = self {
            socket::limit_unsent(socket.as_fd(), bytes);
        }
    }
}
