//! Reaching the other end: a loopback port (`127.0.0.1`, then `::1`, and nothing else), or one remote address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use ringway_tunnel::status;
use rustix::io::Errno;
use rustix::net::{self, sockopt};

use crate::socket;

/// Says whether an address may be dialled.
pub(crate) type Guard = Option<Box<dyn FnMut(SocketAddr) -> bool>>;

/// Why a splice has no connected socket yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dial {
    /// This only lasts while the app's backlog is full.
    Loopback {
        port: u16,
        is_v6: bool,
    },
    Remote,
    /// The peer dials, and has yet to answer.
    Requested,
    /// It has agreed, and our owner has yet to bring the socket.
    Granted,
}

pub(crate) enum Progress {
    Pending,
    Connected,
    /// The app took the connection and has reset it already. It may have said something first.
    ConnectedAndReset(Errno),
    /// With the status that tells the peer why.
    Refused(u16),
}

pub(crate) fn loopback(port: u16, is_v6: bool) -> SocketAddr {
    let host: IpAddr = if is_v6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
    SocketAddr::new(host, port)
}

/// The status for an error of a dial.
pub(crate) fn status_of(error: Errno) -> u16 {
    match error {
        Errno::CONNREFUSED => status::BAD_GATEWAY,
        Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM => status::TOO_MANY,
        _ => status::UNREACHABLE,
    }
}

impl Dial {
    /// Starts the first attempt on loopback that can be started.
    pub(crate) fn start(port: u16, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        Self::on_loopback(port, false, guard).or_else(|| Self::on_loopback(port, true, guard))
    }

    /// Starts the attempt that follows this one, if there is one.
    pub(crate) fn fall_back(self, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        let Self::Loopback { port, is_v6: false } = self else { return None };
        Self::on_loopback(port, true, guard)
    }

    fn on_loopback(port: u16, is_v6: bool, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        let address = loopback(port, is_v6);
        if guard.as_mut().is_some_and(|allows| !allows(address)) {
            return None;
        }
        let socket = socket::new(address, net::SocketType::STREAM).ok()?;
        socket::tune_for_loopback(socket.as_fd()).ok()?;
        connect(&socket, address).ok().map(|()| (Self::Loopback { port, is_v6 }, socket))
    }

    pub(crate) fn start_remote(address: SocketAddr) -> Result<(Self, OwnedFd), Errno> {
        let socket = socket::new(address, net::SocketType::STREAM)?;
        sockopt::set_tcp_nodelay(&socket, true)?;
        // The app's own probes are answered by the agent, so only ours can find that the remote end is gone.
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, crate::limits::KEEPALIVE_IDLE)?;
        connect(&socket, address).map(|()| (Self::Remote, socket))
    }

    pub(crate) fn progress(self, socket: &OwnedFd) -> Progress {
        if let Ok(peer) = net::getpeername(socket) {
            // With nobody listening, the kernel may pick the very port as our own, and join us to ourselves.
            return if net::getsockname(socket).ok() == peer {
                Progress::Refused(status::BAD_GATEWAY)
            } else {
                Progress::Connected
            };
        }
        match sockopt::socket_error(socket) {
            Ok(Ok(())) => Progress::Pending,
            Ok(Err(error @ (Errno::CONNRESET | Errno::PIPE))) => Progress::ConnectedAndReset(error),
            Ok(Err(error)) if self == Self::Remote => Progress::Refused(status_of(error)),
            _ => Progress::Refused(status::BAD_GATEWAY),
        }
    }
}

fn connect(socket: &OwnedFd, address: SocketAddr) -> Result<(), Errno> {
    net::connect(socket, &address)
        .or_else(|error| if error == Errno::INPROGRESS { Ok(()) } else { Err(error) })
}
