//! When the core listens to a guest: not while its device changes, and not while it rests.

use std::time::Instant;

use ringway_relay::{Kind, Reactor, Token};
use ringway_vsock::Link;
use vhost_vsock_backend::{Change, QUEUES};

use super::Sandbox;
use crate::wire::Wire;

/// Turns given to the packets that a departed frontend left in its queue.
const LAST_TURNS: usize = 32;

/// Rests are logged ever more rarely, from this one on.
const FIRST_LOGGED_REST: u64 = 8;

impl Sandbox {
    /// Until then it has no work, and its kicks are not heard. Its sockets' events are kept.
    pub(crate) fn rests_until(&self) -> Option<Instant> {
        self.share.rests_until()
    }

    pub(super) fn is_resting(&self) -> bool {
        self.rests_until().is_some()
    }

    pub(crate) fn note_neighbours_turn(&mut self) {
        self.share.note_neighbours_turn();
    }

    /// Ends the turn that `began`, and starts a rest if that is due.
    pub(super) fn pay_for_turn(&mut self, reactor: &mut Reactor, began: Instant) {
        let descriptors = match self.relay.link_mut() {
            Wire::Device(device) => device.rings_mut().take_descriptor_count(),
            Wire::Hybrid(_) => 0,
        };
        let earlier_rests = self.share.rests();
        self.share.pay(self.relay.take_tally(), descriptors, began, || began.elapsed());
        if self.is_resting() {
            self.unwatch_kicks(reactor);
            let rests = self.share.rests();
            if rests > earlier_rests && rests >= FIRST_LOGGED_REST && rests.is_power_of_two() {
                tracing::warn!(
                    parent: &self.span,
                    "the guest floods its link with what carries no traffic, and is being slowed ({rests} rests so far)"
                );
            }
        }
    }

    /// Call it with no kick watched.
    pub(crate) fn resume(&mut self, reactor: &mut Reactor) {
        self.share.end_rest();
        self.disarm();
        (0..QUEUES).for_each(|index| self.watch_kick(reactor, index));
    }

    pub(crate) fn change_device(&mut self, reactor: &mut Reactor, change: Change) {
        for _ in 0..LAST_TURNS {
            if change.ends_connections() && self.relay.link().has_arrival() && !self.is_resting() {
                self.turn(reactor);
            }
        }
        self.unwatch_kicks(reactor);
        if let Wire::Device(device) = self.relay.link_mut() {
            vhost_vsock_backend::apply(device, change);
        }
        if !self.is_resting() {
            self.resume(reactor);
            self.turn(reactor);
            self.seek_device_agent();
        }
    }

    pub(super) fn watch_kick(&mut self, reactor: &mut Reactor, index: usize) {
        self.kicks[index] = self.relay.link().kick(index).map(|kick| {
            let (index, generation) = (index as u32, reactor.next_generation());
            let token = Token { kind: Kind::Link, owner: self.owner, index, generation };
            reactor.watch(kick, token);
            token
        });
    }

    /// Afterwards the ring has no use for the device's descriptors.
    pub(super) fn unwatch_kicks(&mut self, reactor: &mut Reactor) {
        self.kicks.iter_mut().filter_map(Option::take).for_each(|token| reactor.cancel(token));
        reactor.flush();
    }
}
