//! The sockets that take privileges to make. They keep their powers once the agent has none.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;

use ringway_relay::socket::tune_for_loopback;
use rustix::net::{SendFlags, sendto, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::family::Family;
use super::table::AGENT_MARK;
use super::{packet, sys};
use crate::limits::QUEUE_BYTES;

/// One family's.
pub(super) struct Sockets {
    /// Accepts connections to any address.
    pub listener: Socket,
    /// Receives datagrams to any address.
    pub datagrams: Socket,
    pub injector: Injector,
}

impl Sockets {
    /// The family's address need not exist yet.
    pub fn open(family: Family) -> io::Result<Self> {
        let domain = Domain::for_address(family.agent());
        let transparent = |kind: Type| {
            let socket = Socket::new(domain, kind.nonblocking(), None)?;
            match family {
                Family::V4 => socket.set_ip_transparent_v4(true)?,
                Family::V6 => socket.set_ip_transparent_v6(true)?,
            }
            // A connection counts as bound to the port that it was made to, on which an app may want to listen.
            socket.set_reuse_address(kind == Type::STREAM)?;
            socket.bind(&family.agent().into())?;
            io::Result::Ok(socket)
        };
        let (listener, datagrams) = (transparent(Type::STREAM)?, transparent(Type::DGRAM)?);
        listen(&listener)?;
        sys::report_destinations(datagrams.as_fd(), family)?;
        widen(&datagrams);

        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
        socket.set_mark(AGENT_MARK)?;
        Ok(Self { listener, datagrams, injector: Injector { socket, sent: Cell::new(0) } })
    }
}

/// Sends whole IP packets, from any address.
pub(super) struct Injector {
    socket: Socket,
    sent: Cell<u32>,
}

impl Injector {
    /// Over loopback, a packet has nearly always been handled when this returns. Like any other, it may be lost.
    pub fn send(&self, to: SocketAddr, packet: Option<Vec<u8>>) {
        let Some(packet) = packet else { return };
        self.sent.set(self.sent.get().wrapping_add(1));
        packet::fit(&packet, self.sent.get(), |piece| {
            let _ = sendto(&self.socket, piece, SendFlags::empty(), &SocketAddr::new(to.ip(), 0));
        });
    }
}

/// Readies a bound socket whose clients are the guest's apps.
pub(super) fn listen(socket: &Socket) -> io::Result<()> {
    tune_for_loopback(socket.as_fd())?;
    // The kernel cuts this to `net.core.somaxconn`.
    socket.listen(i32::MAX)
}

/// Lets a socket hold a burst. Only the machine's own root may pass `net.core.rmem_max`.
pub(super) fn widen(socket: impl AsFd) {
    let _ = sockopt::set_socket_recv_buffer_size_force(&socket, QUEUE_BYTES)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, QUEUE_BYTES));
}
