//! From the link to sockets: payload is sent from where it lies, and only what a socket will not take is copied.

use std::os::fd::AsFd;

use ringway_vsock::limits::MAX_SPANS;
use ringway_vsock::{Arrival, Cursor, Link, Span};
use rustix::io::Errno;

use super::Relay;
use crate::limits::{BATCH_BYTES, BATCH_FRAME_BYTES, MAX_BATCH_SOCKETS};
use crate::reactor::{Batch, Direction, Reactor};
use crate::splice::Key;

#[derive(Default)]
pub(super) struct Sends {
    batch: Batch<Key>,
    /// The spans of the arrival being read.
    arrived: Vec<Span>,
}

impl<L: Link> Relay<L> {
    /// Takes a bounded number of arrivals, and gives their buffers back.
    pub(super) fn deliver(&mut self, reactor: &mut Reactor) {
        let mut spans = std::mem::take(&mut self.sends.arrived);
        let (mut bytes, mut frame_bytes) = (0, 0);
        while bytes < BATCH_BYTES
            && frame_bytes < BATCH_FRAME_BYTES
            && let Some(arrival) = self.link.receive(&mut spans)
        {
            match arrival {
                Arrival::Data(channel) => {
                    let data = Cursor::new(&spans);
                    bytes += data.remaining();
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

    /// Takes the next `bytes` of `data` for a splice.
    pub(super) fn on_payload(
        &mut self,
        reactor: &mut Reactor,
        key: Key,
        data: &mut Cursor<'_>,
        bytes: usize,
    ) {
        let Some(splice) = self.splices.touch(key) else { return data.skip(bytes) };
        let batch = &mut self.sends.batch;
        let first_span = batch.spans.len();
        if splice.is_sending {
            data.clone().take(bytes, &mut batch.spans);
            let (last, end) = (batch.transfers.last_mut().expect("it is in the batch"), batch.spans.len());
            if last.tag == key && end - last.spans.start <= MAX_SPANS {
                last.spans.end = end;
                return data.skip(bytes);
            }
            // Two sends to one socket cannot share a batch: the first may be cut short.
            self.run_sends(reactor);
            return self.on_payload(reactor, key, data, bytes);
        }
        if splice.closing.socket_failed() {
            data.skip(bytes);
        } else if splice.holds_bytes() {
            splice.spill.append(data, bytes);
            self.counters.spilled_bytes += bytes as u64;
        } else {
            splice.is_sending = true;
            data.take(bytes, &mut batch.spans);
            batch.push(key, splice.socket.as_fd(), first_span);
            if batch.transfers.len() == MAX_BATCH_SOCKETS {
                self.run_sends(reactor);
            }
        }
    }

    fn run_sends(&mut self, reactor: &mut Reactor) {
        let batch = &mut self.sends.batch;
        reactor.transfer(Direction::Send, batch);
        for transfer in &batch.transfers {
            let splice = self.splices.touch(transfer.tag).expect("no splice is removed during a batch");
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
            self.counters.direct_bytes += sent as u64;
            let mut payload = Cursor::new(&batch.spans[transfer.spans.clone()]);
            if let left @ 1.. = payload.remaining() - sent {
                payload.skip(sent);
                splice.spill.append(&mut payload, left);
                splice.has_room = false;
                self.counters.spilled_bytes += left as u64;
            }
        }
        batch.clear();
    }
}
