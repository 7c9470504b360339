//! From sockets to the link: each socket is read straight into claimed buffers, behind a gap for its frame header.

use std::ops::Range;

use ringway_tunnel::frame::HEADER_BYTES;
use ringway_vsock::{Cursor, Link, Need, Span};
use rustix::io::Errno;

use super::Relay;
use crate::courtesy::Courtesy;
use crate::limits::MAX_BATCH_SOCKETS;
use crate::reactor::{Batch, Direction, Reactor};
use crate::splice::Key;

#[derive(Default)]
pub(super) struct Receives {
    batch: Batch<Claim>,
    header_spans: Vec<Span>,
    /// How much of each claim was filled.
    used: Vec<usize>,
}

struct Claim {
    key: Key,
    header: Range<usize>,
    /// The window set aside, and the room in the buffers, which may be less.
    reserved: usize,
    room: usize,
}

impl<L: Link> Relay<L> {
    /// Runs one batch of receives for each tunnel, and says whether the peer may have anything new.
    pub(super) fn collect(&mut self, reactor: &mut Reactor) -> bool {
        let mut collected = false;
        for index in 0..self.tunnels.0.len() {
            self.write_filtered(index);
            self.write_datagrams(index);
            let tunnel = &mut self.tunnels.0[index];
            collected |= !tunnel.connection.output().is_empty();
            // A stream's HEADERS must go before its DATA, and no frame may go into the middle of another.
            self.tally.shifted_bytes += tunnel.send_output(&mut self.link, &mut self.scratch);
            if tunnel.has_room && tunnel.connection.output().is_empty() && !tunnel.ready.is_empty() {
                self.claim_buffers(index, reactor.courtesy.batch_bytes());
                reactor.transfer(Direction::Receive, &mut self.receives.batch);
                self.commit_frames(index);
                self.note_receives(index, &mut reactor.courtesy);
                collected = true;
            }
        }
        collected
    }

    fn claim_buffers(&mut self, index: usize, batch_bytes: usize) {
        let (tunnel, receives) = (&mut self.tunnels.0[index], &mut self.receives);
        let mut expected_bytes = 0;
        while receives.batch.transfers.len() < MAX_BATCH_SOCKETS
            && expected_bytes < batch_bytes
            && let Some(key) = tunnel.ready.front()
        {
            let Some(splice) = self.splices.get(key) else {
                tunnel.ready.pop();
                continue;
            };
            let reserved =
                tunnel.connection.reserve(splice.stream, splice.receivable_bytes().min(batch_bytes));
            if reserved == 0 {
                // It is queued again when its window opens.
                splice.is_queued = false;
                tunnel.ready.pop();
                continue;
            }
            let enough = reserved.min(splice.appetite as usize);
            let need = Need {
                least: HEADER_BYTES + 1,
                enough: HEADER_BYTES + enough,
                most: HEADER_BYTES + reserved,
            };
            self.scratch.clear();
            let bytes = self.link.claim(tunnel.channel, need, &mut self.scratch);
            if bytes == 0 {
                tunnel.connection.commit(splice.stream, reserved, 0);
                tunnel.has_room = false;
                return;
            }
            tunnel.ready.pop();
            expected_bytes += enough;
            let (first_header_span, first_span) = (receives.header_spans.len(), receives.batch.spans.len());
            let room = bytes - HEADER_BYTES;
            let mut buffers = Cursor::new(&self.scratch);
            buffers.take(HEADER_BYTES, &mut receives.header_spans);
            buffers.take(room, &mut receives.batch.spans);
            let header = first_header_span..receives.header_spans.len();
            receives.batch.push(Claim { key, header, reserved, room }, &splice.socket, first_span);
        }
    }

    fn commit_frames(&mut self, index: usize) {
        let (tunnel, receives) = (&mut self.tunnels.0[index], &mut self.receives);
        for transfer in &receives.batch.transfers {
            let (claim, bytes) = (&transfer.tag, transfer.result.unwrap_or(0));
            let splice = self.splices.get(claim.key).expect("no splice is removed during a batch");
            let header = tunnel.connection.commit(splice.stream, claim.reserved, bytes);
            Cursor::new(&receives.header_spans[claim.header.clone()]).copy_from(&header);
            receives.used.push(if bytes == 0 { 0 } else { HEADER_BYTES + bytes });
            self.counters.received_bytes += bytes as u64;
            self.tally.own_events += 1;
            self.tally.own_bytes += bytes as u64;
        }
        self.link.commit(tunnel.channel, &receives.used);
        receives.used.clear();
        receives.header_spans.clear();
    }

    fn note_receives(&mut self, index: usize, courtesy: &mut Courtesy) {
        let tunnel = &mut self.tunnels.0[index];
        for transfer in &self.receives.batch.transfers {
            let key = transfer.tag.key;
            let splice = self.splices.get(key).expect("no splice is removed during a batch");
            match transfer.result {
                Ok(bytes @ 1..) => {
                    splice.note_receive(bytes, bytes == transfer.tag.room, transfer.has_more);
                    courtesy.note_transfer(key.generation, &mut splice.habit, bytes);
                }
                Err(Errno::AGAIN) if !splice.closing.socket_failed() => splice.is_readable = false,
                end => splice.note_end(end.err(), &mut tunnel.connection),
            }
            splice.is_queued = splice.receivable_bytes() > 0;
            if splice.is_queued {
                tunnel.ready.push(key, splice.expects_bulk());
            } else if splice.closing.socket_drained || splice.filter.is_some() {
                self.splices.touch(key);
            }
        }
        self.receives.batch.clear();
    }
}
