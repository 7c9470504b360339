//! One end of one sandbox's link: its tunnels, and the sockets that are joined to their streams.
//!
//! Events only change a splice's facts and mark it as touched. [`settle`] then acts on the facts, at a moment
//! when no batch is open; nothing else closes a socket.

mod collect;
mod control;
mod datagrams;
mod deliver;
mod filtering;
mod flows;
mod frames;
mod knock;
mod leftover;
mod lending;
mod outbound;
mod own;
mod quota;
mod ready;
mod session;
mod settle;
mod tunnel;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use ringway_tunnel::control::Message;
use ringway_tunnel::limits::STREAMS_PER_CONNECTION;
use ringway_tunnel::{Budget, Target};
use ringway_vsock::{Link, Span};
use rustix::event::PollFlags;
use rustix::io::Errno;

use crate::caps::Permit;
use crate::conduit::Conduit;
use crate::counters::Counters;
use crate::datagram::Sessions;
use crate::loan::{Loan, Outcome, Progress};
use crate::outbound::{Gate, Ticket};
use crate::pipe::Near;
use crate::pool::Pool;
use crate::reactor::{Completion, Kind, Reactor, Reads, Token};
use crate::socket;
use crate::splice::{Key, MAX_SPLICES, Splices, dial};
use crate::tally::Tally;
use tunnel::{Tag, Tunnels};

/// The authority that asks the peer for one of its loopback ports.
pub fn loopback_authority(port: u16) -> String {
    Target::Loopback(port).to_string()
}

#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// Waits for the agent's hello, then dials the tunnel for inbound streams. It dials a fresh one each time
    /// that it has opened `streams_per_tunnel`.
    Proxy { streams_per_tunnel: u32 },
    /// Opens the control stream and the outbound ones, and joins inbound streams to loopback ports.
    Agent,
}

/// News for the relay's owner.
#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    /// The peer has said hello. Streams can now be opened.
    Up,
    /// The session is over or never began, and its streams are reset.
    Down,
    /// For the agent: the proxy has no session and waits for one. Any that we had is over.
    Knock,
    /// For the agent: the answer to a [`request`](Relay::request), or 502 if its stream was lost. After a 200 the
    /// ticket must be joined or abandoned; after any other it is over.
    Answer {
        ticket: Ticket,
        status: u16,
    },
    Message(Message),
}

pub struct Relay<L> {
    link: L,
    role: Role,
    owner: u16,
    streams_per_tunnel: u32,
    tunnels: Tunnels,
    session: session::Session,
    splices: Splices,
    pool: Pool,
    returns: VecDeque<(Loan, Outcome)>,
    dial_guard: dial::Guard,
    datagram_guard: dial::Guard,
    gate: Gate,
    flows: Sessions,
    datagrams: datagrams::Datagrams,
    offers: Vec<(&'static str, Near)>,
    budget: Budget,
    quota: quota::Quota,
    counters: Counters,
    notices: VecDeque<Notice>,
    tally: Tally,
    receives: collect::Receives,
    reads: Reads<()>,
    sends: deliver::Sends,
    settling: settle::Settling,
    scratch: Vec<Span>,
}

impl<L: Link> Relay<L> {
    /// `owner` goes into the token of each of its operations.
    pub fn new(link: L, role: Role, owner: u16) -> Self {
        Self {
            link,
            role,
            owner,
            streams_per_tunnel: match role {
                Role::Proxy { streams_per_tunnel } => streams_per_tunnel,
                Role::Agent => STREAMS_PER_CONNECTION,
            },
            tunnels: Tunnels::default(),
            session: session::Session::default(),
            splices: Splices::default(),
            pool: Pool::default(),
            returns: VecDeque::new(),
            dial_guard: None,
            datagram_guard: None,
            gate: None,
            flows: Sessions::default(),
            datagrams: datagrams::Datagrams::default(),
            offers: Vec::new(),
            budget: Budget::default(),
            quota: quota::Quota::default(),
            counters: Counters::default(),
            notices: VecDeque::new(),
            tally: Tally::default(),
            receives: collect::Receives::default(),
            reads: Reads::default(),
            sends: deliver::Sends::default(),
            settling: settle::Settling::default(),
            scratch: Vec::new(),
        }
    }

    pub fn link(&self) -> &L {
        &self.link
    }

    pub fn link_mut(&mut self) -> &mut L {
        &mut self.link
    }

    /// For the agent: has `allows` asked before each attempt to reach an app. No counts as a refused connection.
    pub fn guard_dials(&mut self, allows: impl FnMut(SocketAddr) -> bool + 'static) {
        self.dial_guard = Some(Box::new(allows));
    }

    /// Joins a connected, non-blocking socket to a new stream. If none can be opened, the socket is reset.
    pub fn open(&mut self, reactor: &mut Reactor, socket: OwnedFd, authority: &str) {
        match self.take_permit() {
            Ok(permit) => self.open_with(reactor, socket, authority, permit),
            Err(_) => socket::reset_on_close(socket.as_fd()),
        }
    }

    /// Likewise, with what [`take_permit`](Self::take_permit) has given.
    pub fn open_with(
        &mut self,
        reactor: &mut Reactor,
        socket: OwnedFd,
        authority: &str,
        permit: Option<Permit>,
    ) {
        if let Some(key) = self.splices.next_key(reactor.next_generation())
            && let Some((channel, stream)) = self.open_stream(authority, Tag::Splice(key))
        {
            reactor.watch(socket.as_fd(), token(Kind::Readable, self.owner, key));
            self.splices.insert(key, Conduit::Socket(socket), channel, stream).permit = permit;
            self.counters.opened_total += 1;
        } else {
            socket::reset_on_close(socket.as_fd());
            self.counters.refused_total += 1;
        }
    }

    /// Takes a completion of kind `Readable` or `Writable`.
    pub fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        let key = Key { index: completion.token.index, generation: completion.token.generation };
        match (key.index as usize).checked_sub(MAX_SPLICES) {
            Some(index) => self.on_flow_socket(reactor, index, completion),
            None => self.on_socket(reactor, key, completion),
        }
    }

    fn on_socket(&mut self, reactor: &mut Reactor, key: Key, completion: Completion) {
        let Some(splice) = self.splices.touch(key) else { return };
        match (completion.token.kind, completion.events) {
            (Kind::Writable, Err(Errno::CANCELED)) => {}
            (Kind::Writable, Ok(events)) => {
                splice.has_room = events.intersects(PollFlags::OUT | PollFlags::ERR | PollFlags::HUP);
                if (splice.has_room || !completion.continues) && std::mem::take(&mut splice.awaits_room) {
                    splice.socket.unwatch_for_room(reactor, completion.token);
                }
            }
            (_, Ok(events)) => {
                splice.note_events(events);
                if !completion.continues {
                    splice.socket.watch(reactor, completion.token);
                }
            }
            (_, Err(error)) => {
                splice.dial = None;
                splice.note_error(error);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.splices.any_touched()
            || !self.returns.is_empty()
            || !self.datagrams.readable.is_empty()
            || !self.flows.spent.is_empty()
            || self.link.has_arrival()
            || self.sends.leftover.is_some()
            || self.tunnels.0.iter().any(|tunnel| tunnel.has_work())
    }

    /// Moves a batch in each direction. Take the notices and the returns afterwards.
    pub fn turn(&mut self, reactor: &mut Reactor) {
        self.settle(reactor);
        self.read_datagrams(reactor);
        if self.collect(reactor) {
            self.link.publish(&mut |eventfd| reactor.signal(eventfd));
        }
        self.deliver(reactor);
        self.settle(reactor);
        self.tend_session();
        self.link.publish(&mut |eventfd| reactor.signal(eventfd));
    }

    /// Whether [`sweep`](Self::sweep) should be called, about once a second.
    pub fn wants_sweep(&self) -> bool {
        !self.pool.is_empty() || self.flows.any_opened()
    }

    /// Ends the streams and UDP sessions that have been idle for too long.
    pub fn sweep(&mut self, now: Instant) {
        self.expire_streams(now);
        self.expire_flows();
    }

    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    pub fn next_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    pub fn counters(&self) -> Counters {
        let splices = || self.splices.iter().map(|(_, splice)| splice).filter(|splice| !splice.is_own);
        Counters {
            open: splices().filter(|splice| !splice.is_outbound()).count() as u64,
            outbound_open: splices().filter(|splice| splice.is_outbound()).count() as u64,
            flows: self.flows.slab.len() as u64,
            idle: self.pool.open_streams() as u64,
            undelivered: splices().filter(|splice| splice.owes_delivery()).count() as u64,
            buffered_bytes: splices().map(|splice| splice.spill.len() as u64).sum(),
            ..self.counters
        }
    }

    /// Closes every tunnel and socket now. A socket that has been given its FIN is left to the kernel, which
    /// goes on sending for some minutes; the others are reset. Those on loan are given back.
    pub fn shut_down(&mut self, reactor: &mut Reactor) {
        self.end_session(None);
        self.close_flow_sockets(reactor);
        let splices = Vec::from_iter(self.splices.iter().map(|(key, splice)| {
            let is_waiting = splice.filter.as_ref().is_some_and(|it| it.progress() == Progress::Waiting);
            (key, !splice.closing.fin_sent, is_waiting && splice.spill.is_empty())
        }));
        for &(key, resets, is_unharmed) in &splices {
            self.end_splice(
                reactor,
                key,
                resets,
                if is_unharmed { Outcome::Removed } else { Outcome::Close { resets } },
            );
        }
        self.link.publish(&mut |eventfd| reactor.signal(eventfd));
        match splices.last() {
            Some(&(key, ..)) => reactor.flush_cancelled(token(Kind::Readable, self.owner, key)),
            None => reactor.flush(),
        }
    }
}

fn token(kind: Kind, owner: u16, key: Key) -> Token {
    Token { kind, owner, index: key.index, generation: key.generation }
}
