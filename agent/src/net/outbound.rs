//! Host ports and egress, as the engine's thread sees them. While no app sends anything, they cost it nothing.

use ringway_relay::{Completion, Reactor, Relay, Ticket};
use ringway_tunnel::control::Message;
use ringway_vsock::Link;

use super::egress::Egress;
use super::host_ports::HostPorts;
use super::watched::{State, Watch};
use super::{Network, Way};
use crate::ports::OwnSockets;

pub(crate) struct Outbound {
    /// `None` on the host's network, where its ports answer by themselves.
    host_ports: Option<HostPorts>,
    egress: Option<Egress>,
    /// That of the socket which is in most haste.
    state: State,
}

impl Outbound {
    pub fn new(
        reactor: &mut Reactor,
        relay: &mut Relay<impl Link>,
        network: Network,
        own: OwnSockets,
    ) -> Self {
        let host_ports = (!matches!(network.way, Way::Shared)).then(|| HostPorts::new(own));
        host_ports.iter().for_each(|ports| relay.guard_dials(ports.guard()));
        let egress = match network.way {
            Way::Captured(capture) => Some(Egress::new(reactor, capture)),
            _ => None,
        };
        Self { host_ports, egress, state: State::Quiet }
    }

    /// Applies the host's list, and returns the answer.
    pub fn set_host_ports(&mut self, reactor: &mut Reactor, id: u64, ports: &[u16]) -> Message {
        let busy = self.host_ports.as_mut().map_or(Vec::new(), |open| open.set(reactor, ports));
        Message::HostPortsOpen { id, busy }
    }

    /// Takes a completion of kind `Listener`.
    pub fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        self.host_ports.iter_mut().for_each(|ports| ports.note(reactor, completion));
        self.egress.iter_mut().for_each(|egress| egress.note(reactor, completion));
        self.state = State::Ready;
    }

    pub fn on_answer(
        &mut self,
        reactor: &mut Reactor,
        relay: &mut Relay<impl Link>,
        ticket: Ticket,
        status: u16,
    ) {
        self.egress.iter_mut().for_each(|egress| egress.on_answer(reactor, relay, ticket, status));
        self.state = State::Ready;
    }

    pub fn has_work(&self) -> bool {
        self.state == State::Ready
    }

    /// Takes a bounded share of what waits at each socket.
    pub fn turn(&mut self, reactor: &mut Reactor, relay: &mut Relay<impl Link>) {
        self.host_ports.iter_mut().for_each(|ports| ports.turn(reactor, relay));
        self.egress.iter_mut().for_each(|egress| egress.turn(reactor, relay));
        let mut state = State::Quiet;
        self.each_watch(|watch| state = state.max(watch.state));
        self.state = state;
    }

    /// Has the next turn try every socket, whatever the ring has said so far.
    pub fn look_again(&mut self) {
        self.each_watch(|watch| watch.state = State::Ready);
        self.state = State::Ready;
    }

    fn each_watch(&mut self, mut each: impl FnMut(&mut Watch)) {
        self.host_ports.iter_mut().for_each(|ports| ports.each_watch(&mut each));
        self.egress.iter_mut().for_each(|egress| egress.each_watch(&mut each));
    }

    /// Whether to [look again](Self::look_again) in a moment.
    pub fn is_stalled(&self) -> bool {
        self.state == State::Stalled
    }

    /// Whether [`sweep`](Self::sweep) should be called, about once a second.
    pub fn wants_sweep(&self) -> bool {
        self.egress.as_ref().is_some_and(Egress::wants_sweep)
    }

    pub fn sweep(&mut self, reactor: &mut Reactor, relay: &mut Relay<impl Link>) {
        self.egress.iter_mut().for_each(|egress| egress.sweep(reactor, relay));
    }
}
