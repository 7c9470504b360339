//! The socket of a UDP forward. Each client address is a flow, and so has a socket of its own in the guest.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::rc::Rc;

use ringway_relay::limits::DATAGRAM_READS_PER_TURN;
use ringway_relay::{Flow, Outlet, Reactor, Relay, Token};
use ringway_tunnel::Target;
use ringway_tunnel::limits::MAX_DATAGRAM_BYTES;

use crate::listener::Released;
use crate::wire::Wire;

pub(super) struct Inlet {
    /// It must be non-blocking.
    socket: Rc<UdpSocket>,
    address: SocketAddr,
    token: Token,
    target: Target,
    is_readable: bool,
    buffer: Vec<u8>,
}

struct Reply {
    socket: Rc<UdpSocket>,
    client: SocketAddr,
}

impl Outlet for Reply {
    fn send(&mut self, datagram: &[u8]) {
        // It fails only as UDP may: for want of room, or as longer than the client's family allows.
        let _ = self.socket.send_to(datagram, self.client);
    }
}

impl Inlet {
    pub(super) fn new(
        reactor: &mut Reactor,
        socket: UdpSocket,
        address: SocketAddr,
        token: Token,
        port: u16,
    ) -> Self {
        reactor.watch(socket.as_fd(), token);
        let (socket, target) = (Rc::new(socket), Target::LoopbackUdp(port));
        Self { socket, address, token, target, is_readable: false, buffer: Vec::new() }
    }

    pub(super) fn on_readable(&mut self, reactor: &mut Reactor, watch_continues: bool) {
        self.is_readable = true;
        if !watch_continues {
            reactor.watch(self.socket.as_fd(), self.token);
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_readable
    }

    /// Gives the relay some of the datagrams that wait.
    pub(super) fn receive(&mut self, relay: &mut Relay<Wire>) {
        for _ in 0..DATAGRAM_READS_PER_TURN {
            if !self.is_readable {
                return;
            }
            self.buffer.resize(MAX_DATAGRAM_BYTES, 0);
            match self.socket.recv_from(&mut self.buffer) {
                Ok((bytes, client)) => {
                    let reply = || Box::new(Reply { socket: Rc::clone(&self.socket), client }) as _;
                    let flow = Flow { from: client, to: self.address };
                    relay.send_datagram(flow, self.target, &self.buffer[..bytes], reply);
                }
                Err(error) => self.is_readable = error.kind() == ErrorKind::Interrupted,
            }
        }
    }

    /// `None` if a session still shares the socket, and there is no descriptor for a copy.
    pub(super) fn release(self, reactor: &mut Reactor, relay: &mut Relay<Wire>) -> Option<Released> {
        let socket = Rc::clone(&self.socket);
        self.close(reactor, relay);
        let socket = Rc::try_unwrap(socket).or_else(|shared| shared.try_clone()).ok()?;
        Some(Released { socket: socket.into(), _port: None })
    }

    /// The port is free when this returns.
    pub(super) fn close(self, reactor: &mut Reactor, relay: &mut Relay<Wire>) {
        relay.end_flows_to(self.address);
        reactor.cancel(self.token);
        reactor.flush_cancelled(self.token);
    }
}
