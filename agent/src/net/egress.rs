//! Carries what the table has caught to the host, and the host's answers back to the apps.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use ringway_relay::socket::reset_on_close;
use ringway_relay::{Completion, Flow, Outlet, Reactor, Relay, Ticket};
use ringway_tunnel::limits::MAX_DATAGRAM_BYTES;
use ringway_tunnel::{Target, status};
use ringway_vsock::Link;
use socket2::{SockRef, Socket};

use super::connects::{Connects, Step};
use super::family::Family;
use super::packet::{self, Syn};
use super::setup::Capture;
use super::sockets::{Injector, Sockets};
use super::watched::{State, Watch, Watched};
use super::{syns, sys};
use crate::limits::{ARRIVALS_PER_TURN, SYNS_PER_TURN};
use crate::netlink::Netlink;

pub(super) struct Egress {
    syns: Watched<Netlink>,
    stations: Stations,
    connects: Connects<Ticket>,
    /// Empty until the first datagram.
    buffer: Vec<u8>,
}

/// IPv4's, and then IPv6's if the guest has that.
struct Stations(Vec<Station>);

struct Station {
    family: Family,
    listener: Watched<Socket>,
    datagrams: Watched<Socket>,
    injector: Rc<Injector>,
}

impl Egress {
    pub fn new(reactor: &mut Reactor, Capture { netfilter, sockets }: Capture) -> Self {
        let syns = Watched::new(reactor, netfilter);
        let station = |(family, Sockets { listener, datagrams, injector })| Station {
            family,
            listener: Watched::new(reactor, listener),
            datagrams: Watched::new(reactor, datagrams),
            injector: Rc::new(injector),
        };
        let stations = Stations(sockets.into_iter().map(station).collect());
        Self { syns, stations, connects: Connects::new(), buffer: Vec::new() }
    }

    pub fn note(&mut self, reactor: &mut Reactor, completion: Completion) {
        self.syns.note(reactor, completion);
        for station in &mut self.stations.0 {
            station.listener.note(reactor, completion);
            station.datagrams.note(reactor, completion);
        }
    }

    pub fn each_watch(&mut self, each: impl FnMut(&mut Watch)) {
        let stations =
            self.stations.0.iter_mut().flat_map(|it| [&mut it.listener.watch, &mut it.datagrams.watch]);
        stations.chain([&mut self.syns.watch]).for_each(each);
    }

    pub fn turn(&mut self, reactor: &mut Reactor, relay: &mut Relay<impl Link>) {
        let Self { syns, stations, connects, buffer } = self;
        // Before the SYNs, one of which may be the next use of the same ports.
        for station in &mut stations.0 {
            station.accept(reactor, relay, connects);
            station.forward_datagrams(relay, buffer);
        }
        let mut on_syn = |syn: Syn| {
            let Some(station) = stations.of(&syn) else { return };
            match connects.on_syn(&syn) {
                Step::Ask => match relay.request(reactor, &Target::Tcp(syn.flow.to).to_string()) {
                    Some(ticket) => connects.insert(syn, ticket),
                    None => station.injector.send(syn.flow.from, syn.reset()),
                },
                Step::Pass => station.pass(reactor, relay, connects, &syn),
                Step::Nothing => {}
            }
        };
        syns.drain(SYNS_PER_TURN, |netfilter| syns::receive(netfilter, &mut on_syn));
    }

    pub fn on_answer(
        &mut self,
        reactor: &mut Reactor,
        relay: &mut Relay<impl Link>,
        ticket: Ticket,
        status: u16,
    ) {
        // Without a descriptor to accept it with, the connection would only seem to be made.
        let is_granted = status == status::OK && self.syns.socket.as_fd().try_clone_to_owned().is_ok();
        if !is_granted {
            relay.abandon(reactor, ticket);
        }
        let Some(syn) = self.connects.on_answer(ticket, is_granted) else { return };
        let Some(station) = self.stations.of(&syn) else { return };
        if is_granted {
            return station.pass(reactor, relay, &mut self.connects, &syn);
        }
        if status == status::UNREACHABLE {
            station.injector.send(syn.flow.from, syn.unreachable());
        }
        // After that too: a socket that is locked at that moment only makes a note of an ICMP error.
        station.injector.send(syn.flow.from, syn.reset());
    }

    pub fn wants_sweep(&self) -> bool {
        !self.connects.is_empty()
    }

    pub fn sweep(&mut self, reactor: &mut Reactor, relay: &mut Relay<impl Link>) {
        self.connects.sweep().for_each(|ticket| relay.abandon(reactor, ticket));
    }
}

impl Stations {
    fn of(&mut self, syn: &Syn) -> Option<&mut Station> {
        self.0.get_mut(usize::from(syn.flow.to.is_ipv6()))
    }
}

impl Station {
    /// Lets a handshake happen. It is nearly always over when the SYN has been sent, so the backlog stays empty.
    fn pass(
        &mut self,
        reactor: &mut Reactor,
        relay: &mut Relay<impl Link>,
        connects: &mut Connects<Ticket>,
        syn: &Syn,
    ) {
        self.injector.send(syn.flow.to, syn.again());
        self.listener.watch.state = State::Ready;
        self.accept(reactor, relay, connects);
    }

    fn accept(
        &mut self,
        reactor: &mut Reactor,
        relay: &mut Relay<impl Link>,
        connects: &mut Connects<Ticket>,
    ) {
        self.listener.accept(|socket, from| {
            match flow_of(&socket, from).and_then(|it| connects.on_accepted(it)) {
                Some(ticket) => relay.join(reactor, ticket, socket),
                None => reset_on_close(socket.as_fd()),
            }
        });
    }

    fn forward_datagrams(&mut self, relay: &mut Relay<impl Link>, buffer: &mut Vec<u8>) {
        self.datagrams.drain(ARRIVALS_PER_TURN, |socket| {
            buffer.resize(MAX_DATAGRAM_BYTES, 0);
            let (Some(flow), datagram) = sys::receive(socket.as_fd(), buffer)? else { return Ok(()) };
            let replies = || Replies { flow, injector: Rc::clone(&self.injector) };
            if flow.to == self.family.agent() {
                replies().refuse(status::BAD_GATEWAY);
            } else {
                relay.send_datagram(flow, Target::Udp(flow.to), datagram, || Box::new(replies()));
            }
            Ok(())
        });
    }
}

/// A transparent connection's own address is the one that the app named.
fn flow_of(socket: &OwnedFd, from: Option<SocketAddr>) -> Option<Flow> {
    let bare = |address: SocketAddr| SocketAddr::new(address.ip(), address.port());
    Some(Flow { from: bare(from?), to: bare(SockRef::from(socket).local_addr().ok()?.as_socket()?) })
}

struct Replies {
    flow: Flow,
    injector: Rc<Injector>,
}

impl Outlet for Replies {
    fn send(&mut self, datagram: &[u8]) {
        self.injector.send(self.flow.from, packet::reply(self.flow, datagram));
    }

    fn refuse(&mut self, _status: u16) {
        self.injector.send(self.flow.from, packet::port_unreachable(self.flow));
    }
}
