//! A listening socket.
//!
//! The ring only reports that clients wait, and `accept4` takes them. No accept is ever in flight, so closing a
//! listener orphans no socket, and we can stop at the very client that reaches the descriptor reserve. The rest
//! wait in the kernel's backlog, with their bytes, until descriptors are free.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};

use ringway_relay::caps::{self, Cap};
use ringway_relay::{Reactor, Token, socket};
use rustix::io::Errno;
use rustix::net::{self, Shutdown, SocketFlags, sockopt};

use crate::descriptors::Ceiling;
use crate::own_ports::OwnPort;

/// Clients taken from one listener in one turn.
const ACCEPTS_PER_TURN: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Quiet,
    ClientsWait,
    OutOfDescriptors,
}

pub(crate) struct Listener<T> {
    socket: OwnedFd,
    pub(crate) token: Token,
    /// Where its clients are going.
    pub(crate) target: T,
    state: State,
    /// Its clients stay in the backlog for good.
    is_held: bool,
    ceiling: Ceiling,
    _port: Option<OwnPort>,
}

/// A listening socket that no core serves any more.
pub struct Released {
    pub socket: OwnedFd,
    /// Guests are still kept from its port.
    pub(crate) _port: Option<OwnPort>,
}

/// Readies a bound socket. Accepted sockets inherit no-delay from it, and that only a clean close sends FIN: when
/// this process is killed, they are reset.
pub fn prepare_listener(listener: &TcpListener) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    socket::reset_on_close(listener.as_fd());
    if listener.local_addr()?.ip().is_loopback() {
        socket::tune_for_loopback(listener.as_fd())?;
    } else {
        sockopt::set_tcp_nodelay(listener, true)?;
    }
    // The kernel cuts this to `net.core.somaxconn`.
    Ok(net::listen(listener, i32::MAX)?)
}

pub(crate) fn prepare(listener: TcpListener) -> io::Result<OwnedFd> {
    prepare_listener(&listener).map(|()| listener.into())
}

impl<T> Listener<T> {
    pub(crate) fn new(reactor: &mut Reactor, socket: OwnedFd, token: Token, target: T) -> Self {
        reactor.watch(socket.as_fd(), token);
        let address = net::getsockname(&socket).ok().and_then(|address| SocketAddr::try_from(address).ok());
        let _port = address.map(|address| OwnPort::claim(address.port()));
        Self { socket, token, target, state: State::Quiet, is_held: false, ceiling: Ceiling::read(), _port }
    }

    pub(crate) fn on_readable(&mut self, reactor: &mut Reactor, watch_continues: bool) {
        if self.state == State::Quiet {
            self.state = State::ClientsWait;
        }
        if !watch_continues {
            reactor.watch(self.socket.as_fd(), self.token);
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        self.state == State::ClientsWait && !self.is_held
    }

    pub(crate) fn wants_tick(&self) -> bool {
        self.state == State::OutOfDescriptors && !self.is_held
    }

    pub(crate) fn tick(&mut self) {
        if self.wants_tick() {
            self.ceiling = Ceiling::read();
            if self.ceiling.has_room(self.socket.as_fd()) {
                self.state = State::ClientsWait;
            }
        }
    }

    /// Gives `serve` some of the waiting clients, each with its address.
    pub(crate) fn accept(&mut self, mut serve: impl FnMut(OwnedFd, IpAddr, &T)) {
        for _ in 0..ACCEPTS_PER_TURN {
            if !self.has_work() {
                return;
            }
            match net::acceptfrom_with(&self.socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
                Ok((client, address)) => {
                    caps::note_descriptor(client.as_fd());
                    if self.ceiling.is_reached_by(client.as_fd()) {
                        self.pause();
                    }
                    let address = address.and_then(|address| SocketAddr::try_from(address).ok());
                    serve(client, address.map_or(Ipv4Addr::UNSPECIFIED.into(), |it| it.ip()), &self.target);
                }
                Err(Errno::AGAIN) => self.state = State::Quiet,
                Err(Errno::CONNABORTED | Errno::INTR) => {}
                // The kernel's memory, too, may come back.
                Err(_) => self.pause(),
            }
        }
    }

    pub(crate) fn hold(&mut self) {
        self.is_held = true;
    }

    /// The caller flushes the ring.
    pub(crate) fn release(self, reactor: &mut Reactor) -> Released {
        reactor.cancel(self.token);
        Released { socket: self.socket, _port: self._port }
    }

    fn pause(&mut self) {
        self.state = State::OutOfDescriptors;
        Cap::Descriptors.report(None);
    }

    /// The port is free when this returns.
    pub(crate) fn close(self, reactor: &mut Reactor) {
        // A child that is being started may hold a copy of the socket for a moment.
        let _ = net::shutdown(&self.socket, Shutdown::Both);
        reactor.cancel(self.token);
        reactor.close(self.socket);
        reactor.flush_cancelled(self.token);
    }
}
