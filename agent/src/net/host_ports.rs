//! Listens on the guest's loopback for the ports that the host has granted. The host checks each connection again.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use ringway_relay::{Completion, Reactor, Relay};
use ringway_tunnel::Target;
use ringway_vsock::Link;
use socket2::{Domain, Socket, Type};

use super::sockets::listen;
use super::watched::{Watch, Watched};
use crate::limits::MAX_HOST_PORTS;
use crate::ports::OwnSockets;

pub(super) struct HostPorts {
    /// Shared with the guard on inbound dials.
    listeners: Rc<RefCell<BTreeMap<u16, Vec<Watched<Socket>>>>>,
    own: OwnSockets,
}

impl HostPorts {
    pub fn new(own: OwnSockets) -> Self {
        Self { listeners: Rc::default(), own }
    }

    /// Refuses the addresses that lead to the host. On loopback a dial ends at once, so the answer cannot grow stale.
    pub fn guard(&self) -> impl FnMut(SocketAddr) -> bool + use<> {
        let listeners = Rc::clone(&self.listeners);
        move |to| !listeners.borrow().contains_key(&to.port())
    }

    /// Listens on just `ports`, and returns those that it cannot.
    pub fn set(&mut self, reactor: &mut Reactor, ports: &[u16]) -> Vec<u16> {
        let (mut ports, mut listeners) =
            (BTreeSet::from_iter(ports.iter().copied()), self.listeners.borrow_mut());
        let mut own = self.own.lock();
        for listener in listeners.extract_if(.., |port, _| !ports.contains(port)).flat_map(|(_, both)| both) {
            own.remove(&listener.socket);
            listener.close(reactor);
        }
        ports.retain(|port| !listeners.contains_key(port));
        let is_busy = |&port: &u16| {
            let has_room = port != 0 && listeners.len() < MAX_HOST_PORTS;
            let Some(Ok(sockets)) = has_room.then(|| open(port)) else { return true };
            sockets.iter().for_each(|socket| own.insert(socket));
            listeners.insert(port, sockets.into_iter().map(|socket| Watched::new(reactor, socket)).collect());
            false
        };
        ports.into_iter().filter(is_busy).collect()
    }

    pub fn note(&mut self, reactor: &mut Reactor, completion: Completion) {
        self.listeners.borrow_mut().values_mut().flatten().for_each(|it| it.note(reactor, completion));
    }

    pub fn each_watch(&mut self, each: impl FnMut(&mut Watch)) {
        self.listeners.borrow_mut().values_mut().flatten().map(|it| &mut it.watch).for_each(each);
    }

    pub fn turn(&mut self, reactor: &mut Reactor, relay: &mut Relay<impl Link>) {
        for (&port, both) in self.listeners.borrow_mut().iter_mut() {
            for listener in both {
                listener.accept(|socket, _| relay.open(reactor, socket, &Target::Loopback(port).to_string()));
            }
        }
    }
}

/// Both families or neither, so that `localhost` cannot mean two things. A guest may have no IPv6, though.
fn open(port: u16) -> io::Result<Vec<Socket>> {
    let at = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        listen(&socket).map(|()| socket)
    };
    let first = at((Ipv4Addr::LOCALHOST, port).into())?;
    match at((Ipv6Addr::LOCALHOST, port).into()) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL)) => {
            Ok(vec![first])
        }
        second => Ok(vec![first, second?]),
    }
}
