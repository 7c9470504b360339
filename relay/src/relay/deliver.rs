//! From the link to sockets: payload is sent from where it lies, and only what a socket will not take is copied.

use ringway_vsock::limits::MAX_SPANS;
use ringway_vsock::{Arrival, Cursor, Link, Span};
use rustix::io::Errno;

use super::Relay;
use super::leftover::Leftover;
use crate::limits::{BATCH_FRAME_BYTES, DIALS_PER_TURN, MAX_BATCH_SOCKETS};
use crate::reactor::{Batch, Direction, Reactor};
use crate::splice::Key;

/// How much of the peer's memory is copied at a time for a filter to look at.
const PEEK_BYTES: usize = 1 << 10;

/// The private memory that each of the buffers here keeps between turns.
const KEPT_BYTES: usize = 2 * BATCH_FRAME_BYTES;

#[derive(Default)]
pub(super) struct Sends {
    batch: Batch<Send>,
    /// The spans of the arrival being read.
    arrived: Vec<Span>,
    /// What a filter is shown, and what it makes of that.
    peeked: Vec<u8>,
    filtered: Vec<u8>,
    /// The tally of dials at which this turn reads no further.
    pub(super) dial_limit: u64,
    pub(super) leftover: Option<Leftover>,
}

struct Send {
    key: Key,
    /// How many of its bytes a filter wrote.
    own_bytes: usize,
}

/// A socket's next bytes.
enum Part<'a> {
    /// This many, where they lie.
    Payload(Cursor<'a>, usize),
    Own(&'a [u8]),
}

impl Part<'_> {
    /// Adds its spans to the batch, and says how many of its bytes were copied for that.
    fn add_to(&self, batch: &mut Batch<Send>) -> usize {
        match self {
            Self::Payload(data, bytes) => {
                data.clone().take(*bytes, &mut batch.spans);
                0
            }
            Self::Own(bytes) => {
                batch.add_own_span(bytes.len()).copy_from_slice(bytes);
                bytes.len()
            }
        }
    }
}

impl<L: Link> Relay<L> {
    /// Takes a bounded number of arrivals, and gives their buffers back.
    pub(super) fn deliver(&mut self, reactor: &mut Reactor) {
        let mut spans = std::mem::take(&mut self.sends.arrived);
        let (mut bytes, mut frame_bytes) = (0, 0);
        self.sends.dial_limit = self.tally.dials + DIALS_PER_TURN;
        // It lives until its payload has been sent.
        let leftover = self.sends.leftover.take();
        let mut first = leftover.as_ref().map(|leftover| leftover.receive(&mut spans));
        while bytes < reactor.courtesy.batch_bytes()
            && frame_bytes < BATCH_FRAME_BYTES
            && self.sends.leftover.is_none()
            && let Some(arrival) = first.take().or_else(|| self.link.receive(&mut spans))
        {
            self.tally.arrivals += 1;
            match arrival {
                Arrival::Data(channel) => {
                    let data = Cursor::new(&spans);
                    bytes += data.remaining();
                    self.tally.arrived_bytes += data.remaining() as u64;
                    frame_bytes += data.remaining() - self.read_frames(reactor, channel, data);
                }
                Arrival::Room => self.tunnels.0.iter_mut().for_each(|tunnel| tunnel.has_room = true),
                Arrival::Connected(channel) => {
                    self.tunnels.get(channel).into_iter().for_each(|it| it.has_room = true)
                }
                Arrival::Accepted(channel) => self.on_accepted(channel),
                Arrival::Ended(channel) | Arrival::Closed(channel) => self.lose_tunnel(channel),
            }
        }
        while let Some(tunnel) = self.tunnels.0.iter().find(|tunnel| tunnel.connection.has_event()) {
            self.read_frames(reactor, tunnel.channel, Cursor::new(&[]));
        }
        self.run_sends(reactor);
        self.link.release();
        self.sends.arrived = spans;
    }

    /// Takes the next `bytes` of `data` for a splice, and says how many of them passed unseen.
    pub(super) fn on_payload(
        &mut self,
        reactor: &mut Reactor,
        key: Key,
        data: &mut Cursor<'_>,
        bytes: usize,
    ) -> usize {
        let (mut left, mut unseen) = (bytes, 0);
        while left > 0 {
            let filter = self.splices.touch(key).and_then(|splice| splice.filter.as_mut());
            let taken = match filter {
                // The peer could change what lies in its memory, so the socket gets what the filter has seen.
                Some(filter) if filter.stream_run() == 0 => {
                    let mut filtered = std::mem::take(&mut self.sends.filtered);
                    self.sends.peeked.clear();
                    data.clone().append_to(left.min(PEEK_BYTES), &mut self.sends.peeked);
                    let taken = filter.read_from_stream(&self.sends.peeked, &mut filtered);
                    self.counters.parsed_bytes += taken as u64;
                    if !filtered.is_empty() {
                        self.send_part(reactor, key, Part::Own(&filtered));
                    }
                    filtered.clear();
                    filtered.shrink_to(KEPT_BYTES);
                    self.sends.filtered = filtered;
                    taken
                }
                filter => {
                    let run =
                        filter.as_ref().map_or(left, |filter| filter.stream_run().min(left as u64) as usize);
                    filter.into_iter().for_each(|filter| filter.pass_from_stream(run));
                    self.send_part(reactor, key, Part::Payload(data.clone(), run));
                    unseen += run;
                    run
                }
            };
            data.skip(taken);
            left -= taken;
        }
        unseen
    }

    fn send_part(&mut self, reactor: &mut Reactor, key: Key, part: Part<'_>) {
        let Some(splice) = self.splices.get(key).filter(|splice| !splice.closing.socket_failed()) else {
            return;
        };
        let batch = &mut self.sends.batch;
        let first_span = batch.spans.len();
        if splice.is_sending {
            let own_bytes = part.add_to(batch);
            let (last, end) = (batch.transfers.last_mut().expect("it is in the batch"), batch.spans.len());
            if last.tag.key == key && end - last.spans.start <= MAX_SPANS {
                last.spans.end = end;
                last.tag.own_bytes += own_bytes;
                return;
            }
            // Two sends to one socket cannot share a batch: the first may be cut short.
            self.run_sends(reactor);
            self.send_part(reactor, key, part);
        } else if splice.holds_bytes() {
            match part {
                Part::Payload(mut data, bytes) => {
                    splice.spill.append(&mut data, bytes);
                    self.counters.spilled_bytes += bytes as u64;
                }
                Part::Own(bytes) => splice.spill.append_own(bytes),
            }
        } else {
            splice.is_sending = true;
            let own_bytes = part.add_to(batch);
            batch.push(Send { key, own_bytes }, &splice.socket, first_span);
        }
    }

    /// Runs the batch if it is full. Between two frames is the time for that, so that a head and its body go as one.
    pub(super) fn run_sends_if_full(&mut self, reactor: &mut Reactor) {
        if self.sends.batch.transfers.len() >= MAX_BATCH_SOCKETS {
            self.run_sends(reactor);
        }
    }

    fn run_sends(&mut self, reactor: &mut Reactor) {
        let batch = &mut self.sends.batch;
        reactor.transfer(Direction::Send, batch);
        for transfer in &batch.transfers {
            let splice = self.splices.touch(transfer.tag.key).expect("no splice is removed during a batch");
            splice.is_sending = false;
            let sent = match transfer.result {
                Ok(bytes) => bytes,
                Err(Errno::AGAIN) => 0,
                Err(error) => {
                    splice.note_error(error);
                    continue;
                }
            };
            splice.window.note_delivery(sent);
            reactor.courtesy.note_transfer(transfer.tag.key.generation, &mut splice.habit, sent);
            self.counters.direct_bytes += sent.saturating_sub(transfer.tag.own_bytes) as u64;
            let mut payload = Cursor::new(&batch.spans[transfer.spans.clone()]);
            if let left @ 1.. = payload.remaining() - sent {
                payload.skip(sent);
                splice.spill.append(&mut payload, left);
                splice.has_room = false;
                self.counters.spilled_bytes += left as u64;
            }
        }
        batch.clear_and_trim(KEPT_BYTES);
    }
}
