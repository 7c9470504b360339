//! How UDP sessions begin and end.

use std::any::Any;
use std::net::SocketAddr;
use std::os::fd::AsFd;

use ringway_tunnel::{Code, StreamId, Target, status};
use ringway_vsock::{Channel, Link};

use super::Relay;
use super::tunnel::Tag;
use crate::caps::{self, Permit};
use crate::datagram::{Dialled, End, Opened, Session};
use crate::limits::{FLOW_IDLE_SECONDS, LOOKUP_IDLE_SECONDS};
use crate::outbound::{Flow, Outlet};
use crate::reactor::{Kind, Reactor, Token};
use crate::splice::MAX_SPLICES;
use crate::splice::dial::status_of;

impl<L: Link> Relay<L> {
    /// Sends a datagram of `flow`. If that has no session, one is opened to `target`, whose replies go to `outlet`.
    pub fn send_datagram(
        &mut self,
        flow: Flow,
        target: Target,
        datagram: &[u8],
        outlet: impl FnOnce() -> Box<dyn Outlet>,
    ) {
        match self.flows.find(flow).or_else(|| self.open_flow(flow, target, outlet())) {
            Some(index) => self.queue_datagram(index, datagram),
            None => self.counters.dropped_datagrams_total += 1,
        }
    }

    fn open_flow(&mut self, flow: Flow, target: Target, mut outlet: Box<dyn Outlet>) -> Option<usize> {
        self.flows.surplus().into_iter().for_each(|index| self.end_flow(index, None));
        let (index, permit) = (self.flows.slab.vacant_key(), self.take_permit().ok()?);
        let Some((channel, stream)) = self.open_stream(&target.to_string(), Tag::Flow(index)) else {
            outlet.refuse(status::BAD_GATEWAY);
            return None;
        };
        let is_lookup = target.is_dns();
        let opened = Opened { flow, outlet, is_lookup, has_reply: false, idle_sweeps: 0, last_use: 0 };
        self.flows.insert(channel, stream, End::Opened(opened), permit);
        Some(index)
    }

    /// For the agent: has `allows` asked before a flow is sent to an app. No counts as nothing listening.
    pub fn guard_datagram_dials(&mut self, allows: impl FnMut(SocketAddr) -> bool + 'static) {
        self.datagram_guard = Some(Box::new(allows));
    }

    pub(super) fn accept_loopback_flow(
        &mut self,
        reactor: &mut Reactor,
        channel: Channel,
        id: StreamId,
        port: u16,
    ) {
        let dialled = self.next_flow_token(reactor).and_then(|token| {
            Dialled::on_loopback(reactor, port, token, &mut self.datagram_guard).ok_or(status::BAD_GATEWAY)
        });
        match dialled {
            Ok(dialled) => self.accept_flow(channel, id, dialled, None),
            Err(status) => self.refuse(channel, id, status),
        }
    }

    pub(super) fn accept_remote_flow(
        &mut self,
        reactor: &mut Reactor,
        channel: Channel,
        id: StreamId,
        address: SocketAddr,
        permit: Box<dyn Any>,
    ) -> Result<(), u16> {
        let token = self.next_flow_token(reactor)?;
        let counted = self.take_permit().map_err(|_| status::TOO_MANY)?;
        let mut dialled = Dialled::remote(reactor, address, token).map_err(status_of)?;
        caps::note_descriptor(dialled.socket.as_fd());
        dialled.permit = Some(permit);
        self.accept_flow(channel, id, dialled, counted);
        Ok(())
    }

    /// Its index lies past those of the splices.
    fn next_flow_token(&mut self, reactor: &mut Reactor) -> Result<Token, u16> {
        let index = (MAX_SPLICES + self.flows.slab.vacant_key()) as u32;
        let token =
            Token { kind: Kind::Readable, owner: self.owner, index, generation: reactor.next_generation() };
        self.flows.may_dial().then_some(token).ok_or(status::TOO_MANY)
    }

    fn accept_flow(&mut self, channel: Channel, id: StreamId, dialled: Dialled, permit: Option<Permit>) {
        let connection = self.tunnels.connection(channel).expect("it has just made a request");
        connection.accept(id, Tag::Flow(self.flows.slab.vacant_key()));
        connection.answer(id, status::OK);
        self.flows.insert(channel, id, End::Dialled(dialled), permit);
    }

    /// With a status, its outlet is told.
    pub(super) fn end_flow(&mut self, index: usize, refusal: Option<u16>) {
        let Some(Session { channel, stream, end, is_backlogged, .. }) = self.flows.remove(index) else {
            return;
        };
        if let Some(tunnel) = self.tunnels.get(channel) {
            let code = if matches!(end, End::Opened(_)) { Code::NO_ERROR } else { Code::CONNECT_ERROR };
            tunnel.connection.reset(stream, code);
            if is_backlogged {
                tunnel.datagrams.retain(|&other| other != index);
            }
        }
        match end {
            End::Opened(mut opened) => refusal.into_iter().for_each(|status| opened.outlet.refuse(status)),
            End::Dialled(dialled) => {
                if dialled.is_readable {
                    self.datagrams.readable.retain(|&other| other != index);
                }
                self.flows.spent.push((dialled.socket, dialled.token));
            }
        }
    }

    pub(super) fn end_flows_where(&mut self, mut is_over: impl FnMut(&mut Session) -> bool) {
        let over =
            self.flows.slab.iter_mut().filter_map(|(index, session)| is_over(session).then_some(index));
        Vec::from_iter(over).into_iter().for_each(|index| self.end_flow(index, None));
    }

    /// Ends the sessions that were opened for datagrams sent to `address`, and drops their outlets.
    pub fn end_flows_to(&mut self, address: SocketAddr) {
        self.end_flows_where(
            |session| matches!(&session.end, End::Opened(opened) if opened.flow.to == address),
        );
    }

    pub(super) fn expire_flows(&mut self) {
        self.end_flows_where(|session| {
            let End::Opened(opened) = &mut session.end else { return false };
            opened.idle_sweeps += 1;
            opened.idle_sweeps > if opened.is_lookup { LOOKUP_IDLE_SECONDS } else { FLOW_IDLE_SECONDS }
        });
    }

    pub(super) fn close_flow_sockets(&mut self, reactor: &mut Reactor) {
        for (socket, token) in self.flows.spent.drain(..) {
            reactor.cancel(token);
            reactor.close(socket);
        }
    }
}
