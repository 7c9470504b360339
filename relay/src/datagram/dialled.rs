//! The connected socket of a flow that the peer opened.

use std::any::Any;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, SocketType, sockopt};

use crate::reactor::{Reactor, Token};
use crate::socket;
use crate::splice::dial::{Guard, loopback};

pub(crate) struct Dialled {
    pub(crate) socket: OwnedFd,
    pub(crate) token: Token,
    pub(crate) permit: Option<Box<dyn Any>>,
    /// It is in the relay's list of sockets to read.
    pub(crate) is_readable: bool,
    /// The other loopback address, while nothing has been heard from this one.
    fallback: Option<SocketAddr>,
    /// No datagram has yet left without being refused at once.
    is_untried: bool,
}

impl Dialled {
    pub(crate) fn remote(reactor: &mut Reactor, address: SocketAddr, token: Token) -> Result<Self, Errno> {
        let socket = socket::new(address, SocketType::DGRAM)?;
        socket::widen_for_datagrams(socket.as_fd());
        net::connect(&socket, &address)?;
        // With nobody listening, the kernel may pick the very port as our own.
        if net::getsockname(&socket)? == address.into() {
            return Err(Errno::CONNREFUSED);
        }
        reactor.watch(socket.as_fd(), token);
        Ok(Self { socket, token, permit: None, is_readable: false, fallback: None, is_untried: true })
    }

    /// `127.0.0.1`, or `::1` if that cannot be tried.
    pub(crate) fn on_loopback(
        reactor: &mut Reactor,
        port: u16,
        token: Token,
        guard: &mut Guard,
    ) -> Option<Self> {
        match Self::guarded(reactor, loopback(port, false), token, guard) {
            Some(first) => Some(Self { fallback: Some(loopback(port, true)), ..first }),
            None => Self::guarded(reactor, loopback(port, true), token, guard),
        }
    }

    /// The socket to try in place of this one, which was refused.
    pub(crate) fn fall_back(&self, reactor: &mut Reactor, guard: &mut Guard) -> Option<Self> {
        let token = Token { generation: reactor.next_generation(), ..self.token };
        let address = self.fallback?;
        // If the refusal came later, the app may only have restarted, and be back here for the next datagram.
        let fallback = (!self.is_untried).then(|| loopback(address.port(), address.is_ipv4()));
        let next = Self::guarded(reactor, address, token, guard)?;
        Some(Self { is_readable: self.is_readable, fallback, ..next })
    }

    fn guarded(reactor: &mut Reactor, address: SocketAddr, token: Token, guard: &mut Guard) -> Option<Self> {
        guard
            .as_mut()
            .is_none_or(|allows| allows(address))
            .then(|| Self::remote(reactor, address, token).ok())?
    }

    /// On loopback a refusal has nearly always come back when the send returns, so the first datagram is not lost.
    pub(crate) fn send(&mut self, datagram: &[u8]) -> Result<(), Errno> {
        let is_trial = self.is_untried && self.fallback.is_some();
        let result = match net::send(&self.socket, datagram, SendFlags::DONTWAIT) {
            Ok(_) if is_trial => sockopt::socket_error(&self.socket)?,
            // Only IPv6 carries the very largest.
            Err(Errno::MSGSIZE) if is_trial => Err(Errno::CONNREFUSED),
            result => result.map(drop),
        };
        self.is_untried &= result.is_err();
        result
    }

    pub(crate) fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Result<&'a [u8], Errno> {
        let (bytes, _) = net::recv(&self.socket, &mut *buffer, RecvFlags::DONTWAIT)?;
        self.fallback = None;
        Ok(&buffer[..bytes])
    }
}
