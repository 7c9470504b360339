//! One guest's forwards: plain, gated and UDP.

mod gated;
mod udp;

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Instant;

use ringway_relay::{Completion, Kind, Reactor, Relay, Token, loopback_authority};
use slab::Slab;

use gated::{Callers, Gate};
use udp::Inlet;

use crate::listener::{Listener, Released};
use crate::wire::Wire;

/// Says, in constant time, whether a client has shown the sandbox's token.
pub(crate) type TokenCheck = Box<dyn Fn(&[u8]) -> bool + Send>;

/// A bound socket, as the control plane hands it over.
pub(crate) enum Bound {
    Plain(OwnedFd),
    Gated(OwnedFd, TokenCheck),
    Udp(UdpSocket, SocketAddr),
}

enum Forward {
    /// With its authority.
    Plain(Listener<String>),
    Gated(Listener<Rc<Gate>>),
    Udp(Inlet),
}

pub(crate) struct Forwards {
    owner: u16,
    slab: Slab<(Token, Forward)>,
    callers: Callers,
}

impl Forwards {
    pub(crate) fn new(owner: u16) -> Self {
        Self { owner, slab: Slab::new(), callers: Callers::new(owner) }
    }

    pub(crate) fn add(&mut self, reactor: &mut Reactor, bound: Bound, guest_port: u16) -> Token {
        let (index, generation) = (self.slab.vacant_key() as u32, reactor.next_generation());
        let token = Token { kind: Kind::Listener, owner: self.owner, index, generation };
        let authority = loopback_authority(guest_port);
        let forward = match bound {
            Bound::Plain(socket) => Forward::Plain(Listener::new(reactor, socket, token, authority)),
            Bound::Gated(socket, is_token) => {
                Forward::Gated(Listener::new(reactor, socket, token, Rc::new(Gate { authority, is_token })))
            }
            Bound::Udp(socket, address) => {
                Forward::Udp(Inlet::new(reactor, socket, address, token, guest_port))
            }
        };
        self.slab.insert((token, forward));
        token
    }

    /// Takes a completion of kind `Listener`.
    pub(crate) fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        match self
            .slab
            .get_mut(completion.token.index as usize)
            .filter(|(token, _)| *token == completion.token)
        {
            Some((_, Forward::Plain(listener))) => listener.on_readable(reactor, completion.continues),
            Some((_, Forward::Gated(listener))) => listener.on_readable(reactor, completion.continues),
            Some((_, Forward::Udp(inlet))) => inlet.on_readable(reactor, completion.continues),
            None => self.callers.on_completion(reactor, completion),
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        self.callers.has_work()
            || self.slab.iter().any(|(_, (_, forward))| match forward {
                Forward::Plain(listener) => listener.has_work(),
                Forward::Gated(listener) => listener.has_work(),
                Forward::Udp(inlet) => inlet.has_work(),
            })
    }

    pub(crate) fn turn(&mut self, reactor: &mut Reactor, relay: &mut Relay<Wire>) {
        self.callers.turn(reactor, relay);
        for (_, (_, forward)) in &mut self.slab {
            match forward {
                Forward::Plain(listener) => {
                    listener.accept(|client, _, authority| relay.open(reactor, client, authority))
                }
                Forward::Gated(listener) => {
                    listener.accept(|client, _, gate| self.callers.add(reactor, client, Rc::clone(gate)))
                }
                Forward::Udp(inlet) => inlet.receive(relay),
            }
        }
    }

    pub(crate) fn wants_tick(&self) -> bool {
        self.slab.iter().any(|(_, (_, forward))| match forward {
            Forward::Plain(listener) => listener.wants_tick(),
            Forward::Gated(listener) => listener.wants_tick(),
            Forward::Udp(_) => false,
        })
    }

    pub(crate) fn tick(&mut self) {
        for (_, (_, forward)) in &mut self.slab {
            match forward {
                Forward::Plain(listener) => listener.tick(),
                Forward::Gated(listener) => listener.tick(),
                Forward::Udp(_) => {}
            }
        }
    }

    pub(crate) fn wants_sweep(&self) -> bool {
        !self.callers.is_empty()
    }

    pub(crate) fn sweep(&mut self, now: Instant) {
        self.callers.sweep(now);
    }

    /// The port is free when this returns. Connections that have been let in carry on.
    pub(crate) fn close(&mut self, reactor: &mut Reactor, relay: &mut Relay<Wire>, token: Token) {
        if self.slab.get(token.index as usize).is_none_or(|(own, _)| *own != token) {
            return;
        }
        match self.slab.remove(token.index as usize).1 {
            Forward::Plain(listener) => listener.close(reactor),
            Forward::Gated(listener) => {
                self.callers.dismiss(reactor, &listener.target);
                listener.close(reactor);
            }
            Forward::Udp(inlet) => inlet.close(reactor, relay),
        }
    }

    /// Accepts no more clients, and says whether none is at a gate. Datagrams still pass.
    pub(crate) fn drain(&mut self) -> bool {
        for (_, (_, forward)) in &mut self.slab {
            match forward {
                Forward::Plain(listener) => listener.hold(),
                Forward::Gated(listener) => listener.hold(),
                Forward::Udp(_) => {}
            }
        }
        self.callers.is_empty()
    }

    /// Gives up every socket. The caller flushes the ring.
    pub(crate) fn release(&mut self, reactor: &mut Reactor, relay: &mut Relay<Wire>) -> Vec<Released> {
        let release = |(_, forward)| match forward {
            Forward::Plain(listener) => Some(listener.release(reactor)),
            Forward::Gated(listener) => Some(listener.release(reactor)),
            Forward::Udp(inlet) => inlet.release(reactor, relay),
        };
        self.slab.drain().filter_map(release).collect()
    }

    pub(crate) fn close_all(&mut self, reactor: &mut Reactor, relay: &mut Relay<Wire>) {
        for token in Vec::from_iter(self.slab.iter().map(|(_, (token, _))| *token)) {
            self.close(reactor, relay, token);
        }
    }
}
