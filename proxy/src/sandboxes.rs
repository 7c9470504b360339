//! One data-plane thread's guests.
//!
//! A guest is *awake* from its first event until it has been idle for a while. Only those guests are polled, and
//! only the others need kick, so a core's idle guests cost it nothing. Nor does one that *rests* for having taken
//! more than its share.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use ringway_relay::limits::TICK;
use ringway_relay::{Reactor, Token};
use slab::Slab;

use crate::mailbox::GuestId;
use crate::sandbox::Sandbox;

/// The last owner number is the front's.
pub(crate) const MAX_SANDBOXES: usize = Token::MAX_OWNERS - 1;

/// A guest that had no work in this many rounds where others had is no longer polled.
const IDLE_ROUNDS: u8 = 8;

/// How often idle streams, UDP sessions, callers at a gate and hybrid sockets with no agent are looked at, while there are any.
const SWEEP: Duration = Duration::from_secs(1);

struct Slot {
    sandbox: Sandbox,
    is_awake: bool,
    idle_rounds: u8,
    is_resting: bool,
}

#[derive(Default)]
pub(crate) struct Sandboxes {
    slots: Slab<Slot>,
    ids: HashMap<GuestId, usize>,
    awake: Vec<usize>,
    /// Those that rest, and until when.
    resting: Vec<(usize, Instant)>,
    last_served: Option<usize>,
    next_tick: Option<Instant>,
    next_sweep: Option<Instant>,
}

impl Sandboxes {
    /// Adds the sandbox that `make` builds for its owner number, unless the core is full.
    pub(crate) fn add(&mut self, id: GuestId, make: impl FnOnce(u16) -> Sandbox) -> bool {
        let index = self.slots.vacant_key();
        if index < MAX_SANDBOXES {
            let sandbox = make(index as u16);
            self.slots.insert(Slot { sandbox, is_awake: false, idle_rounds: 0, is_resting: false });
            self.ids.insert(id, index);
        }
        index < MAX_SANDBOXES
    }

    pub(crate) fn ids(&self) -> Vec<GuestId> {
        self.ids.keys().copied().collect()
    }

    pub(crate) fn contains(&self, id: GuestId) -> bool {
        self.ids.contains_key(&id)
    }

    pub(crate) fn remove(&mut self, id: GuestId) -> Option<Sandbox> {
        let index = self.ids.remove(&id)?;
        self.awake.retain(|&other| other != index);
        self.resting.retain(|&(other, _)| other != index);
        Some(self.slots.remove(index).sandbox)
    }

    pub(crate) fn wake_guest(&mut self, id: GuestId) -> Option<&mut Sandbox> {
        self.wake(*self.ids.get(&id)?)
    }

    pub(crate) fn wake(&mut self, index: usize) -> Option<&mut Sandbox> {
        let slot = self.slots.get_mut(index)?;
        if !std::mem::replace(&mut slot.is_awake, true) {
            slot.idle_rounds = 0;
            slot.sandbox.disarm();
            self.awake.push(index);
        }
        Some(&mut slot.sandbox)
    }

    /// Gives a turn to each that has work, and then shows it to `after`. Says whether any had.
    pub(crate) fn turn(&mut self, reactor: &mut Reactor, mut after: impl FnMut(&mut Sandbox)) -> bool {
        let mut worked = false;
        for &index in &self.awake {
            let slot = &mut self.slots[index];
            if slot.sandbox.has_work() {
                if self.last_served.replace(index) != Some(index) {
                    slot.sandbox.note_neighbours_turn();
                }
                slot.sandbox.turn(reactor);
                after(&mut slot.sandbox);
                (slot.idle_rounds, worked) = (0, true);
            }
            if let Some(until) = slot.sandbox.rests_until()
                && !std::mem::replace(&mut slot.is_resting, true)
            {
                self.resting.push((index, until));
            }
            if self.next_tick.is_none() && slot.sandbox.wants_tick() {
                self.next_tick = Some(Instant::now() + TICK);
            }
            if self.next_sweep.is_none() && slot.sandbox.wants_sweep() {
                self.next_sweep = Some(Instant::now() + SWEEP);
            }
        }
        worked
    }

    /// The core has had a round of work.
    pub(crate) fn count_round(&mut self) {
        self.put_to_sleep(|slot| {
            slot.idle_rounds = slot.idle_rounds.saturating_add(1);
            slot.idle_rounds > IDLE_ROUNDS
        });
    }

    /// False if one of them has work.
    pub(crate) fn prepare_to_sleep(&mut self) -> bool {
        self.put_to_sleep(|_| true);
        self.awake.is_empty()
    }

    /// Stops polling the guests that `is_due` picks, if they are idle.
    fn put_to_sleep(&mut self, is_due: impl Fn(&mut Slot) -> bool) {
        self.awake.retain(|&index| {
            let slot = &mut self.slots[index];
            slot.is_awake = !(is_due(slot) && slot.sandbox.try_arm());
            slot.is_awake
        });
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.resting.iter().map(|&(_, until)| until).chain(self.next_tick).chain(self.next_sweep).min()
    }

    pub(crate) fn on_deadline(&mut self, reactor: &mut Reactor, now: Instant) {
        while let Some(place) = self.resting.iter().position(|&(_, until)| until <= now) {
            let (index, _) = self.resting.swap_remove(place);
            self.slots[index].is_resting = false;
            self.wake(index).into_iter().for_each(|sandbox| sandbox.resume(reactor));
        }
        if self.next_tick.take_if(|due| *due <= now).is_some() {
            self.wake_those(|sandbox| sandbox.wants_tick(), |sandbox| sandbox.tick(now));
        }
        if self.next_sweep.take_if(|due| *due <= now).is_some() {
            self.wake_those(|sandbox| sandbox.wants_sweep(), |sandbox| sandbox.sweep(now));
        }
    }

    fn wake_those(&mut self, is_due: impl Fn(&mut Sandbox) -> bool, visit: impl Fn(&mut Sandbox)) {
        for index in 0..self.slots.capacity() {
            if self.slots.get_mut(index).is_some_and(|slot| is_due(&mut slot.sandbox)) {
                self.wake(index).into_iter().for_each(&visit);
            }
        }
    }
}
