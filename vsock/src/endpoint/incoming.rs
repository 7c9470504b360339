//! The peer's packets. Each header is copied out once, and only the copy is checked and used.

use super::Endpoint;
use crate::connection::{Connection, Effect};
use crate::limits::{MAX_BATCH_PACKETS, MAX_PAYLOAD_BYTES};
use crate::link::Arrival;
use crate::packet::{HEADER_BYTES, Header, TYPE_STREAM, op};
use crate::rings::Rings;
use crate::span::{Cursor, Span};

impl<R: Rings> Endpoint<R> {
    pub(super) fn next_arrival(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        loop {
            if let Some(arrival) = self.arrivals.pop_front() {
                return Some(arrival);
            }
            if self.wants_empty && self.rings.has_empty() {
                self.wants_empty = false;
                return Some(Arrival::Room);
            }
            self.scratch.clear();
            if !self.can_answer()
                || self.packets_unreleased == MAX_BATCH_PACKETS
                || !self.rings.pop_filled(&mut self.scratch)
            {
                return None;
            }
            self.packets_unreleased += 1;
            if let Some(arrival) = self.on_packet(spans) {
                return Some(arrival);
            }
        }
    }

    /// Acts on the packet in `scratch`.
    fn on_packet(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        let mut packet = Cursor::new(&self.scratch);
        if packet.remaining() < HEADER_BYTES {
            // It names no connection, so there is nobody to tell.
            return None;
        }
        let mut bytes = [0; HEADER_BYTES];
        packet.copy_to(&mut bytes);
        let header = Header::decode(&bytes);
        let is_whole = header.len as usize <= packet.remaining().min(MAX_PAYLOAD_BYTES);
        spans.clear();
        packet.take(header.len as usize, spans);

        let is_stream = header.kind == TYPE_STREAM;
        let Some(index) =
            self.entries.iter().position(|entry| is_stream && entry.connection.matches(&header))
        else {
            self.on_stranger(&header);
            return None;
        };
        let entry = &mut self.entries[index];
        let effect =
            if is_whole { entry.connection.handle(&header) } else { Effect::Closed { owes_reset: true } };
        if entry.starved_at.take_if(|credit| entry.connection.credit() > *credit).is_some() {
            self.arrivals.push_back(Arrival::Room);
        }
        match effect {
            Effect::Opened => Some(Arrival::Connected(entry.channel)),
            Effect::Data => Some(Arrival::Data(entry.channel)),
            Effect::Ended if !entry.connection.is_closing() => Some(Arrival::Ended(entry.channel)),
            Effect::Closed { owes_reset } => {
                self.remove(index, owes_reset);
                None
            }
            Effect::Ended | Effect::Nothing => None,
        }
    }

    /// A packet of no connection is a request for our port, or gets a reset. A reset is never answered.
    fn on_stranger(&mut self, header: &Header) {
        let welcome = header.op == op::REQUEST
            && header.kind == TYPE_STREAM
            && header.dst == self.local
            && header.src.cid == self.peer.cid;
        let accepted = welcome && self.insert(Connection::accept(header)).is_some();
        if !accepted && header.op != op::RST {
            self.resets.push_back(header.reset());
        }
    }
}
