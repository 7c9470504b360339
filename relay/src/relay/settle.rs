//! Acts on the splices that have changed: finishes dials, empties spills, renews windows and closes.

use std::os::fd::AsFd;
use std::time::Instant;

use ringway_tunnel::{Code, status};
use ringway_vsock::Link;
use rustix::io::Errno;

use super::tunnel::Tag;
use super::{Relay, token};
use crate::conduit::Conduit;
use crate::limits::{COURTEOUS_BYTES, RESET_GRACE};
use crate::loan::Outcome;
use crate::reactor::{Kind, Reactor};
use crate::socket;
use crate::splice::close::{Queues, Step};
use crate::splice::dial::Progress;
use crate::splice::{Key, Readiness, Splice};

#[derive(Default)]
pub(super) struct Settling {
    keys: Vec<Key>,
    lingering: Vec<Lingering>,
}

/// A splice whose reset waits behind bytes.
struct Lingering {
    key: Key,
    /// How many bytes that was, and since when.
    seen: Option<(usize, Instant)>,
}

impl<L: Link> Relay<L> {
    /// Whether [`tick`](Self::tick) should be called, every [`TICK`](crate::limits::TICK).
    pub fn wants_tick(&self) -> bool {
        !self.settling.lingering.is_empty()
    }

    pub fn tick(&mut self, now: Instant) {
        self.settling.lingering.retain_mut(|lingering| {
            let Some(splice) = self.splices.get(lingering.key).filter(|splice| splice.is_lingering) else {
                return false;
            };
            let bytes = match splice.closing.socket_failed() {
                true => splice.socket.unread_bytes(),
                false => splice.spill.len() + splice.socket.unsent_bytes(),
            };
            match lingering.seen {
                Some((seen, since)) if seen == bytes => {
                    splice.closing.out_of_grace = now - since >= RESET_GRACE
                }
                _ => lingering.seen = Some((bytes, now)),
            }
            self.splices.touch(lingering.key);
            true
        });
    }

    pub(super) fn settle(&mut self, reactor: &mut Reactor) {
        while let Some(tunnel) = self.tunnels.0.iter_mut().find(|tunnel| tunnel.windows_opened) {
            tunnel.windows_opened = false;
            for tag in Vec::from_iter(tunnel.connection.tags()) {
                self.tally.woken_streams += 1;
                match tag {
                    Tag::Splice(key) => _ = self.splices.touch(key),
                    Tag::Flow(index) => self.offer_backlog(index),
                    _ => {}
                }
            }
        }
        self.close_flow_sockets(reactor);
        let mut keys = std::mem::take(&mut self.settling.keys);
        self.splices.take_touched(&mut keys);
        for key in keys.drain(..) {
            self.splices.get(key).into_iter().for_each(|splice| splice.is_touched = false);
            self.advance_dial(reactor, key);
            self.advance_filter(reactor, key);
            self.advance_flow(reactor, key);
            self.weigh(key);
            if !self.advance_loan(reactor, key) && !self.advance_cut(reactor, key) {
                self.advance_close(reactor, key);
            }
        }
        self.settling.keys = keys;
        self.charge();
    }

    pub(super) fn advance_dial(&mut self, reactor: &mut Reactor, key: Key) {
        let Some(splice) = self.splices.get(key) else { return };
        while let Some(dial) = splice.dial.filter(|_| !splice.awaits_room)
            && let Conduit::Socket(socket) = &splice.socket
        {
            match dial.progress(socket) {
                Progress::Pending => return await_room(reactor, self.owner, key, splice),
                Progress::Connected => {}
                Progress::ConnectedAndReset(error) => splice.note_error(error),
                Progress::Refused(status) => {
                    socket::reset_on_close(socket.as_fd());
                    if let Some((next, socket)) = dial.fall_back(&mut self.dial_guard) {
                        (splice.dial, splice.socket) = (Some(next), Conduit::Socket(socket));
                        continue;
                    }
                    splice.dial = None;
                    splice.note_error(Errno::CONNREFUSED);
                    self.counters.refused_total += u64::from(!splice.is_outbound());
                    if let Some(connection) = self.tunnels.connection(splice.channel) {
                        connection.answer(splice.stream, status);
                    }
                    return self.fail_stream(key);
                }
            }
            splice.dial = None;
            splice.socket.watch(reactor, token(Kind::Readable, self.owner, key));
            if let Some(connection) = self.tunnels.connection(splice.channel) {
                connection.answer(splice.stream, status::OK);
            }
        }
    }

    /// Keeps bytes moving in both directions.
    fn advance_flow(&mut self, reactor: &mut Reactor, key: Key) {
        let Some(splice) = self.splices.get(key) else { return };
        if splice.dial.is_some() {
            return;
        }
        if !splice.spill.is_empty()
            && std::mem::take(&mut splice.has_room)
            && let Err(error) = splice.spill.send(&splice.socket)
        {
            splice.note_error(error);
        }
        if !splice.spill.is_empty() {
            await_room(reactor, self.owner, key, splice);
        }
        let Some(tunnel) = self.tunnels.get(splice.channel) else { return };
        if splice.receivable_bytes() > 0 && !std::mem::replace(&mut splice.is_queued, true) {
            tunnel.ready.push(key, splice.expects_bulk());
        }
        let outstanding = tunnel.connection.receive_window(splice.stream);
        let may_renew = !splice.awaits_room && !splice.closing.socket_failed();
        if let Some(outstanding) = outstanding.filter(|&bytes| may_renew && splice.window.is_due(bytes)) {
            match splice.readiness(outstanding) {
                Readiness::Room(room) => {
                    let room = if reactor.courtesy.is_due() { room.min(COURTEOUS_BYTES) } else { room };
                    let room = if self.quota.is_tight(&self.budget) { 0 } else { room };
                    let increment = splice.window.renew(outstanding, room, &mut self.budget);
                    return tunnel.connection.grant(splice.stream, increment);
                }
                Readiness::AfterRoom => await_room(reactor, self.owner, key, splice),
                Readiness::AfterPayload => {}
            }
        }
        // A stream that has stalled or ended needs no share of the budget.
        if matches!(outstanding, None | Some(0)) && splice.spill.is_empty() {
            splice.window.release(&mut self.budget);
        }
    }

    fn advance_close(&mut self, reactor: &mut Reactor, key: Key) {
        while let Some(splice) = self.splices.get(key) {
            let socket = &splice.socket;
            let queues = || Queues {
                has_unsent: socket.unsent_bytes() > 0,
                has_unread: socket.unread_bytes() > 0,
                is_window_shut: (self.tunnels.connection(splice.channel))
                    .is_some_and(|connection| connection.receive_window(splice.stream) == Some(0)),
            };
            match splice.closing.next(splice.holds_bytes() || splice.holds_filtered(), queues) {
                Step::Wait => {
                    (splice.is_lingering, splice.closing.out_of_grace) = (false, false);
                    return;
                }
                Step::Linger => {
                    if !std::mem::replace(&mut splice.is_lingering, true) {
                        self.settling.lingering.push(Lingering { key, seen: None });
                    }
                    return;
                }
                Step::SendFin => {
                    socket.finish();
                    splice.closing.fin_sent = true;
                }
                Step::Close => self.remove_splice(reactor, key, false),
                Step::Reset => self.remove_splice(reactor, key, true),
            }
        }
    }

    pub(super) fn remove_splice(&mut self, reactor: &mut Reactor, key: Key, resets: bool) {
        self.end_splice(reactor, key, resets, Outcome::Close { resets });
    }

    /// Closes the socket, or gives it back with `outcome` if it is on loan.
    pub(super) fn end_splice(&mut self, reactor: &mut Reactor, key: Key, resets: bool, outcome: Outcome) {
        let mut splice = self.take_splice(reactor, key);
        splice.window.release(&mut self.budget);
        if let Some(connection) = self.tunnels.connection(splice.channel).filter(|_| resets) {
            connection.reset(splice.stream, Code::CONNECT_ERROR);
        }
        if splice.lent.is_some() {
            return self.give_back(splice, outcome);
        }
        splice.socket.unwatch(reactor, token(Kind::Readable, self.owner, key));
        splice.socket.close(reactor, resets);
    }

    /// Takes a splice out, and stops waiting for its socket's room.
    pub(super) fn take_splice(&mut self, reactor: &mut Reactor, key: Key) -> Splice {
        let mut splice = self.splices.remove(key);
        self.quota.note(&mut splice, 0, false);
        self.quota.own_streams -= usize::from(splice.is_own);
        splice.stop_awaiting_reader();
        if splice.awaits_room {
            splice.socket.unwatch_for_room(reactor, token(Kind::Writable, self.owner, key));
        }
        splice
    }
}

fn await_room(reactor: &mut Reactor, owner: u16, key: Key, splice: &mut Splice) {
    if !std::mem::replace(&mut splice.awaits_room, true) {
        splice.socket.watch_for_room(reactor, token(Kind::Writable, owner, key));
    }
}
