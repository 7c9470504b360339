//! Splices whose socket is on loan: how they get a stream, and how they end.

use std::time::{Duration, Instant};

use ringway_tunnel::{Code, StreamId, Window};
use ringway_vsock::{Channel, Link};
use rustix::io::Errno;

use super::tunnel::Tag;
use super::{Relay, loopback_authority};
use crate::limits::DISCARD_BYTES;
use crate::loan::{Filter, Loan, LoanId, Outcome, Progress, Reuse, Want};
use crate::reactor::{Completion, Reactor};
use crate::splice::{Key, Lent, Splice};

impl<L: Link> Relay<L> {
    /// Joins a connection to a port of the guest. It comes back by [`next_return`](Self::next_return), which is
    /// at once if this gives `None`.
    pub fn lend(&mut self, reactor: &mut Reactor, loan: Loan, port: u16, reuse: Reuse) -> Option<LoanId> {
        let mut rest = None;
        let found = self.splices.next_key(reactor.next_generation()).and_then(|key| {
            if let Some((channel, stream, window, its_rest)) = self.reuse_stream(port, reuse, key) {
                rest = Some(its_rest);
                return Some((key, channel, stream, window));
            }
            let (channel, stream) = self.open_stream(&loopback_authority(port), Tag::Splice(key))?;
            self.counters.opened_total += 1;
            Some((key, channel, stream, Window::default()))
        });
        let Some((key, channel, stream, window)) = found else {
            self.counters.refused_total += 1;
            let outcome = if self.session.current.is_some() { Outcome::NoStream } else { Outcome::NoAgent };
            self.returns.push_back((loan, outcome));
            return None;
        };
        let Loan { conduit, token, filter, is_readable, has_hung_up } = loan;
        let splice = self.splices.insert(key, conduit, channel, stream);
        (splice.window, splice.is_readable, splice.has_hung_up) = (window, is_readable, has_hung_up);
        (splice.filter, splice.lent) = (Some(filter), Some(Lent { token, port, rest, is_refused: false }));
        self.splices.touch(key);
        Some(LoanId(key))
    }

    fn reuse_stream(
        &mut self,
        port: u16,
        reuse: Reuse,
        key: Key,
    ) -> Option<(Channel, StreamId, Window, Duration)> {
        let now = Instant::now();
        while let Some(taken) = self.pool.take(port, now) {
            let idle = taken.idle;
            let is_usable = taken.is_open && Some(idle.channel) == self.session.current;
            if is_usable && (reuse == Reuse::Always || reuse == Reuse::IfSafe && taken.is_safe) {
                self.tunnels.connection(idle.channel)?.accept(idle.stream, Tag::Splice(key));
                self.counters.reused_total += 1;
                return Some((idle.channel, idle.stream, idle.window, taken.rest));
            }
            self.retire(idle.channel, idle.stream, idle.window);
            if is_usable {
                // The fresh one takes its place. An app that serves one connection at a time needs that.
                break;
            }
        }
        None
    }

    /// Passes on what the lender's watch has reported. False if the loan is over, and waits to be taken back.
    pub fn on_lent_completion(&mut self, reactor: &mut Reactor, id: LoanId, completion: Completion) -> bool {
        self.on_socket(reactor, id.0, completion);
        self.splices.get(id.0).is_some()
    }

    /// `None` if the loan is over.
    pub fn lent_filter(&mut self, id: LoanId) -> Option<&mut dyn Filter> {
        self.splices.get(id.0)?.filter.as_deref_mut()
    }

    /// Shows `is_overdue` a loan's filter, and whether the connection is all that it waits for. If that says so, the
    /// stream is reset and the loan ends.
    pub fn recall_if(
        &mut self,
        reactor: &mut Reactor,
        LoanId(key): LoanId,
        is_overdue: impl FnOnce(&mut dyn Filter, bool) -> bool,
    ) {
        if let Some(Splice { filter: Some(filter), is_readable, spill, .. }) = self.splices.get(key) {
            let is_starved = !*is_readable && spill.is_empty() && filter.socket_want() != Want::Nothing;
            if is_overdue(&mut **filter, is_starved) {
                self.end_splice(reactor, key, true, Outcome::Recalled);
            }
        }
    }

    pub fn next_return(&mut self) -> Option<(Loan, Outcome)> {
        self.returns.pop_front()
    }

    pub(super) fn expire_streams(&mut self, now: Instant) {
        for idle in self.pool.expire(now) {
            self.retire(idle.channel, idle.stream, idle.window);
        }
    }

    /// The app gets FIN after our last byte, as from any client that is done. The reset saves waiting for its own.
    fn retire(&mut self, channel: Channel, stream: StreamId, mut window: Window) {
        window.release(&mut self.budget);
        if let Some(connection) = self.tunnels.connection(channel) {
            connection.end(stream);
            connection.reset(stream, Code::NO_ERROR);
        }
    }

    /// The app has done something on an idle stream, which can then carry no request.
    pub(super) fn spoil_idle(&mut self, channel: Channel, index: u32) {
        if let Some(stream) = self.pool.spoil(index as usize, Instant::now()) {
            self.retire(channel, stream, Window::default());
        }
    }

    /// Ends a loan if its time has come, or says that the close table must decide.
    pub(super) fn advance_loan(&mut self, reactor: &mut Reactor, key: Key) -> bool {
        let Some(splice) = self.splices.get(key) else { return true };
        let (Some(lent), Some(filter)) = (&splice.lent, &splice.filter) else { return false };
        let (closing, progress) = (splice.closing, filter.progress());
        let outcome = match progress {
            Progress::Raw => return false,
            _ if closing.socket_failed() => return false,
            Progress::Over { .. } => Outcome::Over,
            Progress::Waiting if lent.is_refused => Outcome::Refused,
            _ if closing.stream_ended || closing.stream_failed && progress == Progress::Waiting => {
                Outcome::Lost { was_reused: lent.rest.is_some() }
            }
            _ => return false,
        };
        if !splice.spill.is_empty() {
            if closing.stream_failed {
                self.discard_input(reactor, key);
            }
            return true;
        }
        let (port, now) = (lent.port, Instant::now());
        if let Some(rest) = lent.rest.filter(|_| progress == Progress::Waiting) {
            self.pool.note_closed(port, rest, now);
        }
        let mut splice = self.take_splice(reactor, key);
        let (channel, stream, window) = (splice.channel, splice.stream, std::mem::take(&mut splice.window));
        let is_sound = !(closing.stream_ended || closing.stream_failed || closing.socket_drained);
        let has_place = !self.pool.is_full() && Some(channel) == self.session.current;
        if progress == (Progress::Over { stream_is_reusable: true })
            && is_sound
            && has_place
            && let Some(connection) = self.tunnels.connection(channel)
        {
            connection.accept(stream, Tag::Idle(self.pool.park(port, channel, stream, window, now) as u32));
        } else {
            self.retire(channel, stream, window);
        }
        self.give_back(splice, outcome);
        true
    }

    /// Reads what the filter wants, and drops what it makes of that. The stream takes no more, and a peer that is
    /// left stuck writing would never read the spill.
    fn discard_input(&mut self, reactor: &mut Reactor, key: Key) {
        let Some(splice) = self.splices.get(key) else { return };
        let Some(filter) = &mut splice.filter else { return };
        filter.consume_outgoing(filter.outgoing().len());
        let most = match filter.socket_want() {
            _ if !splice.is_readable || splice.closing.socket_drained => return,
            Want::Nothing => return,
            Want::Run(bytes) => bytes.min(DISCARD_BYTES as u64) as usize,
            Want::Copy(bytes) => bytes,
        };
        let mut error = None;
        self.reads.push((), &splice.socket, most);
        self.reads.run(reactor, |_, (), result, _| match result {
            Ok([]) => splice.closing.socket_drained = true,
            Ok(bytes) => filter.read_from_socket(bytes),
            Err(Errno::AGAIN) => splice.is_readable = false,
            Err(other) => error = Some(other),
        });
        error.into_iter().for_each(|error| splice.note_error(error));
        self.splices.touch(key);
    }

    pub(super) fn give_back(&mut self, splice: Splice, outcome: Outcome) {
        let Splice { socket: conduit, filter, lent, is_readable, has_hung_up, closing, .. } = splice;
        if let (Some(filter), Some(Lent { token, .. })) = (filter, lent) {
            let is_readable = is_readable || closing.socket_drained;
            self.returns.push_back((Loan { conduit, token, filter, is_readable, has_hung_up }, outcome));
        }
    }
}
