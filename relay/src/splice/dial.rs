//! Reaching a loopback port: `127.0.0.1`, then `::1`, and nothing else.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

/// Says whether an address may be dialled.
pub(crate) type Guard = Option<Box<dyn FnMut(SocketAddr) -> bool>>;

/// An attempt that is under way. On loopback that only lasts while the app's backlog is full.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dial {
    port: u16,
    is_v6: bool,
}

pub(crate) enum Progress {
    Pending,
    Connected,
    /// The app took the connection and has reset it already. It may have said something first.
    ConnectedAndReset(Errno),
    Refused,
}

impl Dial {
    /// Starts the first attempt that can be started.
    pub(crate) fn start(port: u16, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        let first = Self { port, is_v6: false };
        first.connect(guard).or_else(|| first.fall_back(guard))
    }

    /// Starts the attempt that follows this one, if there is one.
    pub(crate) fn fall_back(self, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        if self.is_v6 { None } else { Self { is_v6: true, ..self }.connect(guard) }
    }

    fn connect(self, guard: &mut Guard) -> Option<(Self, OwnedFd)> {
        let (family, host): (_, IpAddr) = match self.is_v6 {
            false => (AddressFamily::INET, Ipv4Addr::LOCALHOST.into()),
            true => (AddressFamily::INET6, Ipv6Addr::LOCALHOST.into()),
        };
        let address = SocketAddr::new(host, self.port);
        if guard.as_mut().is_some_and(|allows| !allows(address)) {
            return None;
        }
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let socket = net::socket_with(family, SocketType::STREAM, flags, None).ok()?;
        crate::socket::tune_for_loopback(socket.as_fd()).ok()?;
        matches!(net::connect(&socket, &address), Ok(()) | Err(Errno::INPROGRESS)).then_some((self, socket))
    }

    pub(crate) fn progress(self, socket: &OwnedFd) -> Progress {
        if let Ok(peer) = net::getpeername(socket) {
            // With nobody listening, the kernel may pick the very port as our own, and join us to ourselves.
            return if net::getsockname(socket).ok() == peer {
                Progress::Refused
            } else {
                Progress::Connected
            };
        }
        match sockopt::socket_error(socket) {
            Ok(Ok(())) => Progress::Pending,
            Ok(Err(error @ (Errno::CONNRESET | Errno::PIPE))) => Progress::ConnectedAndReset(error),
            _ => Progress::Refused,
        }
    }
}
