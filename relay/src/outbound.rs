//! What a relay's owner brings to streams that leave the guest, and to UDP in either direction.

use std::any::Any;
use std::net::SocketAddr;

use ringway_tunnel::Target;

use crate::loan::Filter;
use crate::pipe::Near;
use crate::splice::Key;

/// What the proxy's owner makes of an agent's request. A filter or permit is dropped when its stream is over.
pub enum Admission {
    /// With this status.
    Refuse(u16),
    /// Dial `127.0.0.1`, then `::1`.
    Loopback(u16, Box<dyn Filter>),
    Tcp(SocketAddr, Box<dyn Filter>),
    Udp(SocketAddr, Box<dyn Any>),
    /// The owner serves it. It is counted as no connection.
    Pipe(Near, Box<dyn Filter>),
}

pub(crate) type Gate = Option<Box<dyn FnMut(Target) -> Admission>>;

/// For the agent: a stream whose socket comes later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) Key);

/// The datagrams between two addresses, both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    /// Who sent the first.
    pub from: SocketAddr,
    pub to: SocketAddr,
}

/// Where a flow's replies go. No call may wait.
pub trait Outlet {
    fn send(&mut self, datagram: &[u8]);

    /// The peer has refused the flow, or has found that nothing listens. The next datagram starts another.
    fn refuse(&mut self, _status: u16) {}
}
