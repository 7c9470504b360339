//! Our packets: lending empty buffers, and putting headers on them when they come back.
//!
//! Buffers are claimed before anyone knows how much a socket will give, so some come back unused. Those at the
//! end of a loan are put back in the ring, and those in the middle go out as credit updates. Buffers are thus
//! used in the order offered and none is held between loans: the rings' indexes are all the state there is, and
//! the rings can be stopped at any time.

use std::ops::Range;

use super::Endpoint;
use crate::limits::{MAX_LOAN_BUFFERS, MAX_PAYLOAD_BYTES, MAX_SPANS};
use crate::link::{Arrival, Need};
use crate::packet::{HEADER_BYTES, op};
use crate::rings::Rings;
use crate::span::{Cursor, Span};

/// The buffers claimed since the last commit.
#[derive(Default)]
pub(super) struct Loan {
    buffers: Vec<Buffer>,
    /// Where each buffer's packet header goes.
    header_spans: Vec<Span>,
    claims: usize,
    bytes: usize,
    /// How many buffers must be sent even if unused, because they are too small to be of use.
    spent_buffers: usize,
    lengths: Vec<u32>,
}

struct Buffer {
    header: Range<usize>,
    /// The claim that it belongs to, if that succeeded.
    claim: Option<usize>,
    /// Where in the claim its payload starts, and how long that may be.
    offset: usize,
    room: usize,
}

impl Buffer {
    fn payload_bytes(&self, used: &[usize]) -> usize {
        self.claim.map_or(0, |claim| used[claim].saturating_sub(self.offset).min(self.room))
    }
}

impl<R: Rings> Endpoint<R> {
    pub(super) fn lend(&mut self, index: usize, need: Need, spans: &mut Vec<Span>) -> usize {
        let (entry, loan) = (&mut self.entries[index], &mut self.loan);
        let credit = entry.connection.credit() - loan.bytes;
        if credit < need.least {
            entry.starved_at = Some(credit);
            return 0;
        }
        let most = need.most.min(credit);
        let (first_span, first_buffer) = (spans.len(), loan.buffers.len());
        let mut total = 0;
        while total < need.enough.min(most) && spans.len() - first_span < MAX_SPANS {
            self.scratch.clear();
            if loan.buffers.len() == MAX_LOAN_BUFFERS || !self.rings.pop_empty(&mut self.scratch) {
                self.wants_empty |= total < need.least;
                break;
            }
            let mut buffer = Cursor::new(&self.scratch);
            let header_start = loan.header_spans.len();
            buffer.take(HEADER_BYTES, &mut loan.header_spans);
            let payload_start = spans.len();
            buffer.take(MAX_PAYLOAD_BYTES.min(most - total), spans);
            spans.truncate(first_span + MAX_SPANS);
            let room = spans[payload_start..].iter().map(Span::len).sum();
            let header = header_start..loan.header_spans.len();
            loan.buffers.push(Buffer { header, claim: Some(loan.claims), offset: total, room });
            total += room;
        }
        if total < need.least {
            // Put back, these scraps would look like room, and be claimed in vain again and again.
            for (position, buffer) in loan.buffers.iter_mut().enumerate().skip(first_buffer) {
                buffer.claim = None;
                loan.spent_buffers = position + 1;
            }
            spans.truncate(first_span);
            return 0;
        }
        loan.claims += 1;
        loan.bytes += total;
        total
    }

    pub(super) fn send_loan(&mut self, index: usize, used: &[usize]) {
        let (entry, loan) = (&mut self.entries[index], &mut self.loan);
        let last_used = loan.buffers.iter().rposition(|buffer| buffer.payload_bytes(used) > 0);
        let count = last_used.map_or(0, |last| last + 1).max(loan.spent_buffers);
        for buffer in &loan.buffers[..count] {
            let bytes = buffer.payload_bytes(used);
            let header = entry.connection.data_packet(bytes).encode();
            Cursor::new(&loan.header_spans[buffer.header.clone()]).copy_from(&header);
            loan.lengths.push((HEADER_BYTES + bytes) as u32);
        }
        self.rings.push(&loan.lengths);
        loan.buffers.clear();
        loan.header_spans.clear();
        loan.lengths.clear();
        (loan.claims, loan.bytes, loan.spent_buffers) = (0, 0, 0);

        // The credit that a claim lacked may only have been set aside for the claims before it.
        if entry.starved_at.take_if(|credit| entry.connection.credit() > *credit).is_some() {
            self.arrivals.push_back(Arrival::Room);
        } else if entry.starved_at.is_some() {
            entry.connection.ask_for_credit();
        }
    }

    /// Sends the packets that carry no payload. Resets go first, as a new connection may reuse their ports.
    pub(super) fn send_owed(&mut self) {
        loop {
            let debtor = self.entries.iter_mut().find(|entry| entry.connection.owes_packet());
            if debtor.is_none() && self.resets.is_empty() {
                return;
            }
            self.scratch.clear();
            if !self.rings.pop_empty(&mut self.scratch) {
                self.wants_empty = true;
                return;
            }
            let header = self.resets.pop_front().or_else(|| {
                let entry = debtor?;
                let header = entry.connection.owed_packet();
                if header.op == op::RESPONSE {
                    self.arrivals.push_back(Arrival::Accepted(entry.channel));
                }
                Some(header)
            });
            Cursor::new(&self.scratch).copy_from(&header.expect("a reset or a debt was found").encode());
            self.rings.push(&[HEADER_BYTES as u32]);
        }
    }
}
