//! The client's bytes, after its head.

use super::Exchange;
use crate::body::Piece;
use crate::field::Name;
use crate::head;
use crate::refusal::Refusal;

/// How much to read at a client's chunk line, after a long chunk and otherwise.
const LINE_READ_BYTES: usize = 32;
pub(super) const READ_BYTES: usize = 4 << 10;

/// What to do with the client's next bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Nothing,
    /// Pass up to this many on.
    Run(u64),
    /// Show us up to this many.
    Copy(usize),
}

impl Exchange {
    /// The bytes that must go to the app before any run: at first, the head.
    pub fn outgoing(&self) -> &[u8] {
        &self.outgoing[self.sent..]
    }

    pub fn consume_outgoing(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.sent == self.outgoing.len() && !self.is_replayable {
            (self.outgoing, self.sent) = (Vec::new(), 0);
        }
    }

    /// Whether it may be sent again: it is idempotent, we have all of it, and the app has not said a byte.
    pub fn is_replayable(&self) -> bool {
        self.is_replayable
    }

    pub fn rewind(&mut self) {
        assert!(self.is_replayable);
        self.sent = 0;
    }

    pub fn request_want(&self) -> Want {
        match self.request.run() {
            _ if !self.outgoing().is_empty() || !self.following.is_empty() || self.fault.is_some() => {
                Want::Nothing
            }
            // After the request, reading on is how we learn that the client has left.
            0 => Want::Copy(self.read_bytes),
            run => Want::Run(run),
        }
    }

    pub fn pass_request(&mut self, bytes: usize) {
        self.request.pass(bytes);
        self.awaits_continue = false;
        self.read_bytes = if bytes >= READ_BYTES { LINE_READ_BYTES } else { READ_BYTES };
        self.record.iter_mut().for_each(|record| record.request_bytes += bytes as u64);
    }

    pub fn read_request(&mut self, bytes: &[u8]) {
        let mut payload_bytes = 0;
        let outcome = self.request.feed(bytes, |piece| match piece {
            Piece::Data(data) => {
                self.outgoing.extend_from_slice(data);
                payload_bytes += data.len() as u64;
            }
            // Some apps mix trailers into the head, where the client could not have put these.
            Piece::Trailer { name, .. } if Name::of(name) != Name::Other => {}
            Piece::Trailer { line, .. } | Piece::Framing(line) => self.outgoing.extend_from_slice(line),
        });
        self.read_bytes = READ_BYTES;
        self.record.iter_mut().for_each(|record| record.request_bytes += payload_bytes);
        match outcome.map(|taken| &bytes[taken..]) {
            Ok(rest) if self.upgrades => self.following.extend_from_slice(rest),
            Ok(rest) => self.following.extend_from_slice(&rest[head::blank_bytes(rest)..]),
            Err(fault) => self.fault = Some(Box::new(Refusal::malformed(fault.0))),
        }
    }
}
