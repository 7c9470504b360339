//! Moving datagrams between the ends of UDP sessions and their streams.

use std::collections::VecDeque;
use std::mem::{replace, take};
use std::os::fd::AsFd;

use ringway_tunnel::limits::MAX_DATAGRAM_BYTES;
use ringway_tunnel::status;
use ringway_vsock::{Cursor, Link};
use rustix::io::Errno;

use super::Relay;
use crate::datagram::{Dialled, End};
use crate::limits::{
    DATAGRAM_READS_PER_TURN, DATAGRAM_SENDS_PER_TURN, FLOW_WINDOW_BYTES, MAX_FILTERED_OUTPUT_BYTES,
};
use crate::reactor::{Completion, Reactor};

#[derive(Default)]
pub(super) struct Datagrams {
    /// The sessions whose sockets may have something, in turn.
    pub(super) readable: VecDeque<usize>,
    /// How many the peer has had us send in this turn.
    sent: usize,
    /// A private copy of one datagram, or of some capsules.
    scratch: Vec<u8>,
}

impl<L: Link> Relay<L> {
    fn dialled(&mut self, index: usize) -> Option<&mut Dialled> {
        if let End::Dialled(dialled) = &mut self.flows.slab.get_mut(index)?.end {
            Some(dialled)
        } else {
            None
        }
    }

    /// Whether some datagram that has reached this end may not have been given to the link yet.
    pub fn holds_datagrams(&self) -> bool {
        let has_output = || self.tunnels.0.iter().any(|tunnel| !tunnel.connection.output().is_empty());
        !self.datagrams.readable.is_empty()
            || self.flows.any_backlog()
            || !self.flows.slab.is_empty() && has_output()
    }

    pub(super) fn on_flow_socket(&mut self, reactor: &mut Reactor, index: usize, completion: Completion) {
        let Some(dialled) = self.dialled(index).filter(|it| it.token == completion.token) else { return };
        if completion.events.is_err() {
            return self.end_flow(index, None);
        }
        if !completion.continues {
            reactor.watch(dialled.socket.as_fd(), dialled.token);
        }
        if !replace(&mut dialled.is_readable, true) {
            self.datagrams.readable.push_back(index);
        }
    }

    /// Reads the sessions' sockets, one datagram from each in turn.
    pub(super) fn read_datagrams(&mut self, reactor: &mut Reactor) {
        self.datagrams.sent = 0;
        for _ in 0..DATAGRAM_READS_PER_TURN {
            let Some(index) = self.datagrams.readable.pop_front() else { return };
            let mut buffer = take(&mut self.datagrams.scratch);
            buffer.resize(MAX_DATAGRAM_BYTES, 0);
            let dialled = self.dialled(index).expect("an ended session leaves the list");
            match dialled.receive(&mut buffer) {
                Err(Errno::AGAIN) => dialled.is_readable = false,
                result => {
                    self.datagrams.readable.push_back(index);
                    match result {
                        Ok(datagram) => self.queue_datagram(index, datagram),
                        Err(error) => _ = self.on_flow_error(reactor, index, error),
                    }
                }
            }
            self.datagrams.scratch = buffer;
        }
    }

    /// Says whether the session now has another socket to try.
    fn on_flow_error(&mut self, reactor: &mut Reactor, index: usize, error: Errno) -> bool {
        // Other errors, such as a full queue or a datagram too large for the path, are that datagram's alone.
        if !matches!(error, Errno::CONNREFUSED | Errno::HOSTUNREACH | Errno::NETUNREACH) {
            return false;
        }
        if let End::Dialled(dialled) = &mut self.flows.slab[index].end
            && let Some(next) = dialled.fall_back(reactor, &mut self.datagram_guard)
        {
            let refused = replace(dialled, next);
            self.flows.spent.push((refused.socket, refused.token));
            return true;
        }
        self.end_flow(index, None);
        false
    }

    pub(super) fn queue_datagram(&mut self, index: usize, datagram: &[u8]) {
        self.flows.note_use(index);
        self.tally.own_events += 1;
        if self.flows.push(index, datagram) {
            self.counters.datagrams_total += 1;
            self.offer_backlog(index);
        } else {
            self.counters.dropped_datagrams_total += 1;
        }
    }

    /// Has a session's capsules written, if it has any. Those that its window keeps back are offered when that opens.
    pub(super) fn offer_backlog(&mut self, index: usize) {
        if let Some(session) = self.flows.slab.get_mut(index).filter(|session| session.has_backlog())
            && let Some(tunnel) = self.tunnels.get(session.channel)
            && !replace(&mut session.is_backlogged, true)
        {
            tunnel.datagrams.push_back(index);
        }
    }

    /// Copies the sessions' capsules into a tunnel's output, as far as that has room.
    pub(super) fn write_datagrams(&mut self, tunnel: usize) {
        let tunnel = &mut self.tunnels.0[tunnel];
        while tunnel.connection.output().len() < MAX_FILTERED_OUTPUT_BYTES
            && let Some(index) = tunnel.datagrams.pop_front()
        {
            self.flows.drain(index, |stream, capsules| tunnel.connection.write(stream, capsules));
        }
    }

    /// Takes the next `bytes` of `data` for a session. They are never kept, so its window is renewed at once.
    pub(super) fn on_capsules(
        &mut self,
        reactor: &mut Reactor,
        index: usize,
        data: &mut Cursor<'_>,
        bytes: usize,
    ) {
        let mut copy = Vec::new();
        data.append_to(bytes, &mut copy);
        let Some(session) = self.flows.slab.get_mut(index) else { return };
        let mut decoder = take(&mut session.decoder);
        if decoder.feed(&copy, |datagram| self.send_to_end(reactor, index, datagram)).is_err() {
            return self.end_flow(index, Some(status::BAD_GATEWAY));
        }
        let Some(session) = self.flows.slab.get_mut(index) else { return };
        session.decoder = decoder;
        if let Some(connection) = self.tunnels.connection(session.channel)
            && let Some(outstanding) = connection.receive_window(session.stream)
            && outstanding <= FLOW_WINDOW_BYTES / 2
        {
            connection.grant(session.stream, FLOW_WINDOW_BYTES - outstanding);
        }
        self.flows.note_use(index);
    }

    fn send_to_end(&mut self, reactor: &mut Reactor, index: usize, datagram: &[u8]) {
        self.datagrams.sent += 1;
        self.tally.datagrams += 1;
        let is_sent = self.datagrams.sent <= DATAGRAM_SENDS_PER_TURN
            && loop {
                match self.flows.slab.get_mut(index).map(|session| &mut session.end) {
                    None => break false,
                    Some(End::Opened(opened)) => {
                        opened.has_reply = true;
                        opened.outlet.send(datagram);
                        break true;
                    }
                    Some(End::Dialled(dialled)) => match dialled.send(datagram) {
                        Err(error) if self.on_flow_error(reactor, index, error) => {}
                        result => break result.is_ok(),
                    },
                }
            };
        *if is_sent {
            &mut self.counters.datagrams_total
        } else {
            &mut self.counters.dropped_datagrams_total
        } += 1;
    }
}
