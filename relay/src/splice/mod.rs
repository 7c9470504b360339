//! One socket joined to one stream.

pub(crate) mod close;
pub(crate) mod dial;
mod spill;

use std::time::Duration;

use ringway_tunnel::limits::BASE_WINDOW_BYTES;
use ringway_tunnel::{Connection, StreamId, Window};
use ringway_vsock::Channel;
use rustix::event::PollFlags;
use rustix::io::Errno;
use slab::Slab;

use close::{Closing, SocketHealth};
use dial::Dial;
use spill::Spill;

use crate::caps::Permit;
use crate::conduit::Conduit;
use crate::courtesy::{BULK_BYTES, Habit};
use crate::limits::{MAX_RECEIVE_BYTES, MAX_UNSENT_BYTES};
use crate::loan::{Filter, Want};
use crate::reactor::Token;

/// The indexes of tokens from here on are those of UDP sessions.
pub(crate) const MAX_SPLICES: usize = Token::MAX_INDEXES / 2;

/// Names a splice, and none that takes its slot later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

/// When a stream's window can be renewed.
pub(crate) enum Readiness {
    /// Now. The socket would take this many bytes.
    Room(usize),
    /// Once the socket reports room.
    AfterRoom,
    /// Ask again when more of the present window has arrived.
    AfterPayload,
}

/// What a splice knows if its socket is on loan.
pub(crate) struct Lent {
    pub(crate) token: Token,
    pub(crate) port: u16,
    /// How long its stream had been idle, if that is not a fresh one.
    pub(crate) rest: Option<Duration>,
    /// Nothing listens on the port.
    pub(crate) is_refused: bool,
}

pub(crate) struct Splice {
    generation: u32,
    pub(crate) socket: Conduit,
    /// Every loan has one, and every stream that a proxy has admitted.
    pub(crate) filter: Option<Box<dyn Filter>>,
    pub(crate) lent: Option<Lent>,
    /// It carries the command's input or output, or lookups, and is counted as no connection.
    pub(crate) is_own: bool,
    pub(crate) channel: Channel,
    pub(crate) stream: StreamId,
    pub(crate) dial: Option<Dial>,
    pub(crate) closing: Closing,
    pub(crate) window: Window,
    pub(crate) spill: Spill,
    /// A lender keeps its own.
    pub(crate) permit: Option<Permit>,
    /// What the relay's quota has been told that it holds.
    pub(crate) copied_bytes: u32,
    pub(crate) has_full_pipe: bool,
    /// How many bytes the next receive expects.
    pub(crate) appetite: u32,
    pub(crate) habit: Habit,
    pub(crate) is_readable: bool,
    /// The socket has an end or an error coming, which a receive that empties it may not mention.
    pub(crate) has_hung_up: bool,
    pub(crate) awaits_room: bool,
    /// The socket has reported room since the window was last renewed.
    pub(crate) has_room: bool,
    /// The socket reports room only once its reader has caught up.
    awaits_reader: bool,
    /// Which of the relay's lists it is in.
    pub(crate) is_queued: bool,
    pub(crate) is_backlogged: bool,
    pub(crate) is_sending: bool,
    pub(crate) is_touched: bool,
    pub(crate) is_lingering: bool,
}

impl Splice {
    /// What to do with the socket's next bytes, if it has any that the stream could want.
    pub(crate) fn want(&self) -> Option<Want> {
        let is_due = self.is_readable && !self.closing.socket_drained && !self.closing.stream_failed;
        is_due.then(|| self.filter.as_ref().map_or(Want::Run(u64::MAX), |filter| filter.socket_want()))
    }

    /// How much a receive straight into the link's buffers may take now.
    pub(crate) fn receivable_bytes(&self) -> usize {
        match self.want() {
            Some(Want::Run(bytes)) => bytes.min(MAX_RECEIVE_BYTES as u64) as usize,
            _ => 0,
        }
    }

    pub(crate) fn expects_bulk(&self) -> bool {
        self.appetite as usize >= BULK_BYTES
    }

    /// Whether the stream's next bytes must wait behind something.
    pub(crate) fn holds_bytes(&self) -> bool {
        !self.spill.is_empty() || self.dial.is_some()
    }

    /// Whether a proxy has admitted it.
    pub(crate) fn is_outbound(&self) -> bool {
        self.filter.is_some() && self.lent.is_none()
    }

    /// Whether its filter keeps bytes that wait for the socket's answer, and one could still come.
    pub(crate) fn holds_filtered(&self) -> bool {
        let is_hopeless = self.closing.socket_drained || self.closing.stream_failed;
        !is_hopeless && self.filter.as_ref().is_some_and(|filter| filter.holds_bytes())
    }

    /// Moves what its filter need keep no longer into the spill.
    pub(crate) fn release_filtered(&mut self) {
        let mut released = Vec::new();
        let Some(filter) = &mut self.filter else { return };
        if self.closing.socket_drained {
            filter.end_from_socket();
        }
        filter.release(self.closing.stream_ended, &mut released);
        if !released.is_empty() && !self.closing.socket_failed() {
            self.has_room |= self.spill.is_empty();
            self.spill.append_own(&released);
        }
    }

    /// A remote dial may last minutes, and until it is over the app has been able to send nothing.
    pub(crate) fn owes_delivery(&self) -> bool {
        self.dial != Some(Dial::Remote) && !(self.closing.fin_sent && self.socket.unsent_bytes() == 0)
    }

    /// A window is only promised when the socket has room for it, so that it need not be copied, and when the reader
    /// is keeping up, so that one which has stalled does not fill megabytes of the kernel's buffers at each hop.
    pub(crate) fn readiness(&mut self, outstanding: usize) -> Readiness {
        if std::mem::take(&mut self.has_room) {
            self.stop_awaiting_reader();
            return Readiness::Room(self.socket.room_bytes());
        }
        if self.socket.unsent_bytes() < MAX_UNSENT_BYTES && !self.awaits_reader {
            return match self.socket.room_bytes() {
                room @ BASE_WINDOW_BYTES.. => Readiness::Room(room),
                _ => Readiness::AfterRoom,
            };
        }
        if outstanding > 0 {
            return Readiness::AfterPayload;
        }
        // The limit would refuse sends too, but none is due.
        self.socket.limit_unsent(Some(MAX_UNSENT_BYTES));
        self.awaits_reader = true;
        Readiness::AfterRoom
    }

    pub(crate) fn stop_awaiting_reader(&mut self) {
        if std::mem::take(&mut self.awaits_reader) {
            self.socket.limit_unsent(None);
        }
    }

    /// Takes what the socket's watch has reported.
    pub(crate) fn note_events(&mut self, events: PollFlags) {
        self.is_readable = true;
        self.has_hung_up |= events.intersects(PollFlags::RDHUP | PollFlags::HUP);
        if events.contains(PollFlags::ERR)
            && let Some(error) = self.socket.take_error()
        {
            self.note_error(error);
        }
    }

    /// A receive has found the socket's end. Unless that is a reset, the stream ends too.
    pub(crate) fn note_end<T: Copy>(&mut self, error: Option<Errno>, connection: &mut Connection<T>) {
        error.into_iter().for_each(|error| self.note_error(error));
        if self.closing.health != SocketHealth::Reset {
            connection.end(self.stream);
        }
        self.closing.socket_drained = true;
    }

    /// Notes a receive of `bytes`. Buffers are claimed before a receive, so small talk should claim just one.
    pub(crate) fn note_receive(&mut self, bytes: usize, filled_its_claim: bool, has_more: bool) {
        self.appetite = (if filled_its_claim { bytes * 4 } else { bytes }).min(MAX_RECEIVE_BYTES) as u32;
        self.is_readable = has_more || self.has_hung_up;
        self.filter.iter_mut().for_each(|filter| filter.pass_from_socket(bytes));
    }

    /// Nothing more can be sent to the socket, but what it has received can still be read.
    pub(crate) fn note_error(&mut self, error: Errno) {
        self.closing.note_error(error);
        self.spill = Spill::default();
        (self.is_readable, self.has_hung_up) = (true, true);
    }
}

#[derive(Default)]
pub(crate) struct Splices {
    slab: Slab<Splice>,
    /// Those that have changed since they were last settled.
    touched: Vec<Key>,
}

impl Splices {
    /// The key that the next splice to be inserted must have, unless no token could name its slot.
    pub(crate) fn next_key(&self, generation: u32) -> Option<Key> {
        let index = self.slab.vacant_key();
        (index < MAX_SPLICES).then_some(Key { index: index as u32, generation })
    }

    pub(crate) fn insert(
        &mut self,
        key: Key,
        socket: Conduit,
        channel: Channel,
        stream: StreamId,
    ) -> &mut Splice {
        self.slab.vacant_entry().insert(Splice {
            generation: key.generation,
            socket,
            filter: None,
            lent: None,
            is_own: false,
            channel,
            stream,
            dial: None,
            closing: Closing::default(),
            window: Window::default(),
            spill: Spill::default(),
            permit: None,
            copied_bytes: 0,
            has_full_pipe: false,
            appetite: 1,
            habit: Habit::default(),
            is_readable: false,
            has_hung_up: false,
            awaits_room: false,
            has_room: false,
            awaits_reader: false,
            is_queued: false,
            is_backlogged: false,
            is_sending: false,
            is_touched: false,
            is_lingering: false,
        })
    }

    pub(crate) fn get(&mut self, key: Key) -> Option<&mut Splice> {
        self.slab.get_mut(key.index as usize).filter(|splice| splice.generation == key.generation)
    }

    /// Like [`get`](Self::get), for a change after which the splice must be settled.
    pub(crate) fn touch(&mut self, key: Key) -> Option<&mut Splice> {
        let splice =
            self.slab.get_mut(key.index as usize).filter(|splice| splice.generation == key.generation)?;
        if !std::mem::replace(&mut splice.is_touched, true) {
            self.touched.push(key);
        }
        Some(splice)
    }

    pub(crate) fn len(&self) -> usize {
        self.slab.len()
    }

    pub(crate) fn any_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Moves the keys of the touched splices into `keys`, which must be empty.
    pub(crate) fn take_touched(&mut self, keys: &mut Vec<Key>) {
        std::mem::swap(&mut self.touched, keys);
    }

    pub(crate) fn remove(&mut self, key: Key) -> Splice {
        self.slab.remove(key.index as usize)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, &Splice)> {
        self.slab
            .iter()
            .map(|(index, splice)| (Key { index: index as u32, generation: splice.generation }, splice))
    }
}
