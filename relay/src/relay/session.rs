//! Which tunnels exist, and what each is for.
//!
//! A session starts with the agent's control stream. It ends, with all its tunnels, when that stream or the tunnel
//! for new streams is lost; the agent then starts another.

use std::fmt::Display;

use ringway_tunnel::control::{AUTHORITY, Message, VERSION};
use ringway_tunnel::{StreamId, status};
use ringway_vsock::{Channel, Link};

use super::control::Control;
use super::tunnel::{Tag, Tunnel};
use super::{Notice, Relay, Role};
use crate::limits::{MAX_AGENT_TUNNELS, MAX_SESSION_OUTPUT_BYTES};

#[derive(Default)]
pub(super) struct Session {
    pub(super) control: Option<Control>,
    /// The tunnel on which we open streams. The agent's first is that of the control stream.
    pub(super) current: Option<Channel>,
    /// The tunnel that takes over as soon as the peer has answered on it.
    pub(super) successor: Option<Channel>,
    /// How long the handshake that is under way has taken, where that is counted.
    pub(super) waited_seconds: u8,
    /// Outlives the session, so that a peer which fails again and again cannot fill the log.
    complaints: u64,
    complaint: Option<String>,
}

impl<L: Link> Relay<L> {
    /// For the agent: dials the proxy and says hello. [`Notice::Up`] or [`Notice::Down`] follows.
    pub fn start_session(&mut self) {
        let opened = self.dial().and_then(|channel| {
            Some((channel, self.tunnels.connection(channel)?.open(AUTHORITY, Tag::Control).ok()?))
        });
        match opened {
            Some((channel, stream)) => {
                self.session.control = Some(Control::new(channel, stream));
                self.send(&Message::Hello { version: VERSION });
            }
            None => self.notices.push_back(Notice::Down),
        }
    }

    fn dial(&mut self) -> Option<Channel> {
        let channel = self.link.connect().inspect_err(|error| self.complain(error)).ok()?;
        self.tunnels.0.push(Tunnel::new(channel, true));
        Some(channel)
    }

    pub(super) fn on_accepted(&mut self, channel: Channel) {
        let accepted = self.tunnels.0.iter().filter(|tunnel| !tunnel.is_dialled).count();
        if matches!(self.role, Role::Proxy { .. }) && accepted >= MAX_AGENT_TUNNELS {
            self.link.close(channel);
        } else {
            self.tunnels.0.push(Tunnel::new(channel, false));
        }
    }

    /// The newest control stream wins: its agent may have replaced one whose end we have not yet seen.
    pub(super) fn accept_control(&mut self, channel: Channel, stream: StreamId) {
        if self.session.control.as_ref().is_some_and(|control| control.channel == channel) {
            return self.refuse(channel, stream, status::FORBIDDEN);
        }
        self.end_session(Some(channel));
        self.session.waited_seconds = 0;
        if let Some(connection) = self.tunnels.connection(channel) {
            connection.accept(stream, Tag::Control);
            connection.answer(stream, status::OK);
            self.session.control = Some(Control::new(channel, stream));
        }
    }

    pub(super) fn on_hello(&mut self) {
        if matches!(self.role, Role::Agent) {
            self.link.limit_writes(None);
            self.session.current = self.session.control.as_ref().map(|control| control.channel);
            return self.notices.push_back(Notice::Up);
        }
        self.send(&Message::Hello { version: VERSION });
        if let Some(bytes) = self.link.peer_write_limit() {
            self.send(&Message::LimitWrites { bytes });
        }
        self.session.successor = self.dial();
        if self.session.successor.is_none() {
            self.end_session(None);
        }
    }

    pub(super) fn on_ready(&mut self, channel: Channel) {
        if self.session.successor.take_if(|successor| *successor == channel).is_none() {
            return;
        }
        self.session.waited_seconds = 0;
        match self.session.current.replace(channel).and_then(|old| self.tunnels.connection(old)) {
            Some(old) => {
                old.go_away();
                self.counters.roll_overs_total += 1;
            }
            None => self.notices.push_back(Notice::Up),
        }
    }

    pub(super) fn open_stream(&mut self, authority: &str, tag: Tag) -> Option<(Channel, StreamId)> {
        self.tally.own_events += 1;
        let channel = self.session.current?;
        let stream = self.tunnels.connection(channel)?.open(authority, tag);
        self.prepare_successor();
        Some((channel, stream.ok()?))
    }

    /// Has it move to a fresh tunnel each time that it has opened this many streams.
    pub fn roll_over_after(&mut self, streams: u32) {
        self.streams_per_tunnel = streams;
    }

    /// Dials a fresh tunnel if the current one is wearing out. If that fails, the next stream tries again.
    pub(super) fn prepare_successor(&mut self) {
        if self.session.successor.is_none()
            && let Some(current) = self.session.current.and_then(|current| self.tunnels.connection(current))
            && current.wants_successor(self.streams_per_tunnel)
        {
            self.session.successor = self.dial();
        }
    }

    /// Sends what the turn has left to say, and closes the tunnels that a roll-over has emptied.
    pub(super) fn tend_session(&mut self) {
        self.tend_control();
        let mut unsent_bytes = 0;
        for tunnel in &mut self.tunnels.0 {
            self.tally.shifted_bytes += tunnel.send_output(&mut self.link, &mut self.scratch);
            unsent_bytes += tunnel.connection.output().len();
        }
        if unsent_bytes > MAX_SESSION_OUTPUT_BYTES {
            self.complain(&"the peer does not read its tunnels");
            self.end_session(None);
        }
        while let Some(drained) = self.tunnels.0.iter().find(|tunnel| tunnel.connection.is_drained()) {
            self.lose_tunnel(drained.channel);
        }
    }

    pub(super) fn lose_tunnel(&mut self, channel: Channel) {
        let session = &mut self.session;
        let was_successor = session.successor.take_if(|successor| *successor == channel).is_some();
        let is_vital = session.control.as_ref().is_some_and(|control| control.channel == channel)
            || session.current.map_or(was_successor, |current| current == channel);
        if is_vital {
            self.end_session(None);
        } else {
            self.close_tunnel(channel);
        }
    }

    /// Closes every tunnel but `spared`.
    pub(super) fn end_session(&mut self, spared: Option<Channel>) {
        while let Some(tunnel) = self.tunnels.0.iter().find(|tunnel| Some(tunnel.channel) != spared) {
            self.close_tunnel(tunnel.channel);
        }
        (self.session.current, self.session.successor) = (None, None);
        if self.session.control.take().is_some() {
            self.notices.push_back(Notice::Down);
        }
    }

    fn close_tunnel(&mut self, channel: Channel) {
        self.link.close(channel);
        let Some(tunnel) = self.tunnels.remove(channel) else { return };
        for tag in tunnel.connection.tags() {
            match tag {
                Tag::Splice(key) => self.fail_stream(key),
                Tag::Flow(index) => self.end_flow(index, None),
                _ => {}
            }
        }
    }

    /// A line for the log about a fault of the peer or the link. They come ever more rarely.
    pub fn take_complaint(&mut self) -> Option<String> {
        self.session.complaint.take()
    }

    pub fn complain(&mut self, error: &dyn Display) {
        self.session.complaints += 1;
        if self.session.complaints.is_power_of_two() {
            self.session.complaint =
                Some(format!("a tunnel failed ({} so far): {error}", self.session.complaints));
        }
    }
}
