//! The rest of a packet that has asked for more dials than one turn makes. The link's buffers must go back, so it
//! is copied. It is read first in the next turn.

use ringway_vsock::{Arrival, Channel, Cursor, Span};

use crate::socket_link::Arena;

pub(super) struct Leftover {
    channel: Channel,
    memory: Arena,
}

impl Leftover {
    /// `None` if there is no memory for it.
    pub(super) fn copy_of(channel: Channel, mut rest: Cursor<'_>) -> Option<Self> {
        let (memory, mut bytes) = (Arena::new(rest.remaining()).ok()?, Vec::new());
        rest.append_to(rest.remaining(), &mut bytes);
        Cursor::new(&[memory.rest()]).copy_from(&bytes);
        Some(Self { channel, memory })
    }

    /// As [`Link::receive`](ringway_vsock::Link::receive). The loan lasts until this is dropped.
    pub(super) fn receive(&self, spans: &mut Vec<Span>) -> Arrival {
        spans.clear();
        spans.push(self.memory.rest());
        Arrival::Data(self.channel)
    }
}
