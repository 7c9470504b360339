//! One data-plane thread's guests.
//!
//! A guest is *awake* from its first event until it has been idle for a while. Only those guests are polled, and
//! only the others need kick, so a core's idle guests cost it nothing.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::time::Instant;

use ringway_relay::limits::TICK;
use ringway_relay::{Completion, Kind, Reactor, Token, Worker};
use slab::Slab;

use crate::mailbox::{GuestId, Inbox};
use crate::sandbox::Sandbox;

/// A guest that had no work in this many rounds where others had is no longer polled.
const IDLE_ROUNDS: u8 = 64;

/// Errands run between two turns.
const ERRANDS_PER_TURN: usize = 64;

struct Slot {
    sandbox: Sandbox,
    is_awake: bool,
    idle_rounds: u8,
}

pub(crate) struct Core {
    inbox: Inbox,
    has_mail: bool,
    slots: Slab<Slot>,
    ids: HashMap<GuestId, usize>,
    awake: Vec<usize>,
    next_tick: Option<Instant>,
    is_stopped: bool,
}

impl Core {
    pub(crate) fn new(reactor: &mut Reactor, inbox: Inbox) -> Self {
        reactor.watch(inbox.doorbell.as_fd(), Token::only(Kind::Doorbell));
        let (slots, ids, awake) = Default::default();
        Self { inbox, has_mail: false, slots, ids, awake, next_tick: None, is_stopped: false }
    }

    /// Adds the sandbox that `make` builds for its owner number, unless the core is full.
    pub(crate) fn add(&mut self, id: GuestId, make: impl FnOnce(u16) -> Sandbox) -> bool {
        let index = self.slots.vacant_key();
        if index < Token::MAX_OWNERS {
            self.slots.insert(Slot { sandbox: make(index as u16), is_awake: false, idle_rounds: 0 });
            self.ids.insert(id, index);
        }
        index < Token::MAX_OWNERS
    }

    pub(crate) fn remove(&mut self, reactor: &mut Reactor, id: GuestId) {
        if let Some(index) = self.ids.remove(&id) {
            self.awake.retain(|&other| other != index);
            self.slots.remove(index).sandbox.close(reactor);
        }
    }

    pub(crate) fn stop(&mut self, reactor: &mut Reactor) {
        self.slots.drain().for_each(|slot| slot.sandbox.close(reactor));
        self.ids.clear();
        self.awake.clear();
        self.is_stopped = true;
    }

    pub(crate) fn wake_guest(&mut self, id: GuestId) -> Option<&mut Sandbox> {
        self.wake(*self.ids.get(&id)?)
    }

    fn wake(&mut self, index: usize) -> Option<&mut Sandbox> {
        let slot = self.slots.get_mut(index)?;
        if !std::mem::replace(&mut slot.is_awake, true) {
            slot.idle_rounds = 0;
            slot.sandbox.disarm();
            self.awake.push(index);
        }
        Some(&mut slot.sandbox)
    }

    /// Stops polling the guests that `is_due` picks, if they are idle.
    fn put_to_sleep(&mut self, is_due: impl Fn(&mut Slot) -> bool) {
        self.awake.retain(|&index| {
            let slot = &mut self.slots[index];
            slot.is_awake = !(is_due(slot) && slot.sandbox.try_arm());
            slot.is_awake
        });
    }

    fn run_errands(&mut self, reactor: &mut Reactor) {
        for _ in 0..ERRANDS_PER_TURN {
            match self.inbox.errands.try_recv() {
                Ok(errand) => errand(self, reactor),
                Err(_) => return self.has_mail = false,
            }
        }
    }
}

impl Worker for Core {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        if completion.token.kind == Kind::Doorbell {
            self.has_mail = true;
            if !completion.continues {
                reactor.watch(self.inbox.doorbell.as_fd(), completion.token);
            }
        } else if let Some(sandbox) = self.wake(completion.token.owner.into()) {
            sandbox.on_completion(reactor, completion);
        }
    }

    fn turn(&mut self, reactor: &mut Reactor) -> bool {
        let mut worked = self.has_mail;
        if self.has_mail {
            self.run_errands(reactor);
        }
        for &index in &self.awake {
            let slot = &mut self.slots[index];
            if slot.sandbox.has_work() {
                slot.sandbox.turn(reactor);
                (slot.idle_rounds, worked) = (0, true);
            }
            if self.next_tick.is_none() && slot.sandbox.wants_tick() {
                self.next_tick = Some(Instant::now() + TICK);
            }
        }
        if worked {
            self.put_to_sleep(|slot| {
                slot.idle_rounds = slot.idle_rounds.saturating_add(1);
                slot.idle_rounds > IDLE_ROUNDS
            });
        }
        worked
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.put_to_sleep(|_| true);
        self.awake.is_empty()
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_tick
    }

    fn on_deadline(&mut self, _reactor: &mut Reactor, now: Instant) {
        self.next_tick = None;
        for index in 0..self.slots.capacity() {
            if self.slots.get(index).is_some_and(|slot| slot.sandbox.wants_tick())
                && let Some(sandbox) = self.wake(index)
            {
                sandbox.tick(now);
            }
        }
    }

    fn is_finished(&self) -> bool {
        self.is_stopped
    }
}
