//! UDP sessions: one flow joined to one stream.
//!
//! The end that saw a flow's first datagram opens the stream, and alone expires it. The other end gives it a
//! connected socket. A datagram is copied, since it must leave whole; one that finds no room is dropped.

mod dialled;

use std::any::Any;
use std::os::fd::OwnedFd;

use foldhash::HashMap;
use ringway_tunnel::StreamId;
use ringway_tunnel::capsule::{self, Decoder};
use ringway_vsock::Channel;
use slab::Slab;

pub(crate) use dialled::Dialled;

use crate::caps::Permit;
use crate::limits::{MAX_DATAGRAM_BACKLOG_BYTES, MAX_FLOW_BACKLOG_BYTES, MAX_FLOWS};
use crate::outbound::{Flow, Outlet};
use crate::reactor::Token;

pub(crate) enum End {
    Opened(Opened),
    Dialled(Dialled),
}

pub(crate) struct Opened {
    pub(crate) flow: Flow,
    pub(crate) outlet: Box<dyn Outlet>,
    /// A resolver uses a fresh port for each lookup, so these are many and soon useless.
    pub(crate) is_lookup: bool,
    pub(crate) has_reply: bool,
    pub(crate) idle_sweeps: u8,
    /// Orders the sessions by their last datagram.
    pub(crate) last_use: u64,
}

pub(crate) struct Session {
    pub(crate) channel: Channel,
    pub(crate) stream: StreamId,
    pub(crate) end: End,
    pub(crate) decoder: Decoder,
    /// Capsules that wait for the stream.
    backlog: Vec<u8>,
    /// It is in its tunnel's list of those.
    pub(crate) is_backlogged: bool,
    _permit: Option<Permit>,
}

impl Session {
    pub(crate) fn permit(&self) -> Option<&dyn Any> {
        if let End::Dialled(dialled) = &self.end { dialled.permit.as_deref() } else { None }
    }

    pub(crate) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct Sessions {
    pub(crate) slab: Slab<Session>,
    opened: HashMap<Flow, usize>,
    backlog_bytes: usize,
    uses: u64,
    /// Sockets that are of no more use, each with its watch.
    pub(crate) spent: Vec<(OwnedFd, Token)>,
}

impl Sessions {
    pub(crate) fn find(&self, flow: Flow) -> Option<usize> {
        self.opened.get(&flow).copied()
    }

    pub(crate) fn any_opened(&self) -> bool {
        !self.opened.is_empty()
    }

    pub(crate) fn any_backlog(&self) -> bool {
        self.backlog_bytes > 0
    }

    pub(crate) fn may_dial(&self) -> bool {
        self.slab.len() - self.opened.len() < MAX_FLOWS
    }

    /// The session that must go before another is opened, if one must.
    pub(crate) fn surplus(&self) -> Option<usize> {
        let ranks = self.slab.iter().filter_map(|(index, session)| match &session.end {
            End::Opened(opened) => Some((!(opened.is_lookup && opened.has_reply), opened.last_use, index)),
            End::Dialled(_) => None,
        });
        (self.opened.len() >= MAX_FLOWS).then(|| ranks.min()).flatten().map(|(.., index)| index)
    }

    /// It gets the index `slab.vacant_key()`.
    pub(crate) fn insert(&mut self, channel: Channel, stream: StreamId, end: End, _permit: Option<Permit>) {
        if let End::Opened(opened) = &end {
            self.opened.insert(opened.flow, self.slab.vacant_key());
        }
        let (decoder, backlog) = Default::default();
        self.slab.insert(Session { channel, stream, end, decoder, backlog, is_backlogged: false, _permit });
    }

    pub(crate) fn remove(&mut self, index: usize) -> Option<Session> {
        let session = self.slab.try_remove(index)?;
        if let End::Opened(opened) = &session.end {
            self.opened.remove(&opened.flow);
        }
        self.backlog_bytes -= session.backlog.len();
        Some(session)
    }

    pub(crate) fn note_use(&mut self, index: usize) {
        self.uses += 1;
        if let End::Opened(opened) = &mut self.slab[index].end {
            (opened.idle_sweeps, opened.last_use) = (0, self.uses);
        }
    }

    /// Keeps a datagram for the stream, if there is room. Stalled sessions leave the others room for one each.
    pub(crate) fn push(&mut self, index: usize, datagram: &[u8]) -> bool {
        let backlog = &mut self.slab[index].backlog;
        let before = backlog.len();
        let has_room = before < MAX_FLOW_BACKLOG_BYTES && self.backlog_bytes < MAX_DATAGRAM_BACKLOG_BYTES;
        if has_room || before == 0 {
            capsule::encode(datagram, backlog);
            self.backlog_bytes += backlog.len() - before;
        }
        backlog.len() > before
    }

    /// Offers `write` a session's backlog, of which it says how much it took.
    pub(crate) fn drain(&mut self, index: usize, write: impl FnOnce(StreamId, &[u8]) -> usize) {
        let session = &mut self.slab[index];
        let bytes = write(session.stream, &session.backlog);
        session.backlog = session.backlog.split_off(bytes);
        session.is_backlogged = false;
        self.backlog_bytes -= bytes;
    }
}
