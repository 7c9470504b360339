//! A socket that the engine's ring watches, and that the engine reads in its turns.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use ringway_relay::{Completion, Kind, Reactor, Token};
use rustix::io::Errno;
use rustix::net::{Shutdown, SocketFlags, acceptfrom_with, shutdown};
use socket2::Socket;

use crate::limits::ARRIVALS_PER_TURN;

/// In rising order of haste.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    #[default]
    Quiet,
    /// For want of descriptors or memory. What waits stays in the kernel, and is tried again at the next tick.
    Stalled,
    Ready,
}

pub(super) struct Watch {
    token: Token,
    pub state: State,
}

pub(super) struct Watched<S> {
    pub socket: S,
    pub watch: Watch,
}

impl<S: AsFd> Watched<S> {
    pub fn new(reactor: &mut Reactor, socket: S) -> Self {
        let token = Token { generation: reactor.next_generation(), ..Token::only(Kind::Listener) };
        reactor.watch(socket.as_fd(), token);
        Self { socket, watch: Watch { token, state: State::Quiet } }
    }

    /// Takes a completion, which may be another socket's.
    pub fn note(&mut self, reactor: &mut Reactor, completion: Completion) {
        if completion.token == self.watch.token {
            self.watch.state = State::Ready;
            if !completion.continues {
                reactor.watch(self.socket.as_fd(), self.watch.token);
            }
        }
    }

    /// While the socket is ready, calls `take`, at most `limit` times.
    pub fn drain(&mut self, limit: usize, mut take: impl FnMut(&mut S) -> Result<(), Errno>) {
        for _ in 0..limit {
            if self.watch.state != State::Ready {
                return;
            }
            self.watch.state = match take(&mut self.socket) {
                Ok(()) | Err(Errno::CONNABORTED | Errno::INTR) => State::Ready,
                Err(Errno::AGAIN) => State::Quiet,
                Err(_) => State::Stalled,
            };
        }
    }
}

impl Watched<Socket> {
    /// Gives `serve` some of the connections that wait, each with the app's address.
    pub fn accept(&mut self, mut serve: impl FnMut(OwnedFd, Option<SocketAddr>)) {
        self.drain(ARRIVALS_PER_TURN, |listener| {
            let (socket, from) = acceptfrom_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
            serve(socket, from.and_then(|from| from.try_into().ok()));
            Ok(())
        });
    }

    /// It has stopped listening when this returns, though the ring may hold it a little longer.
    pub fn close(self, reactor: &mut Reactor) {
        let _ = shutdown(&self.socket, Shutdown::Both);
        reactor.cancel(self.watch.token);
        reactor.close(self.socket.into());
        reactor.flush_cancelled(self.watch.token);
    }
}
