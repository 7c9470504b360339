//! A relay and its thread, one step at a time. Once asleep, it runs only when signalled, so a lost wake-up is a stall.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ringway_relay::limits::TICK;
use ringway_relay::{Notice, Reactor, Relay, RingSize};
use ringway_tunnel::control::Message;
use ringway_vsock::Link;

use crate::trace::Time;

/// Only differences from it matter.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Awake,
    /// It has found no work, and the peer may yet act before it asks for signals.
    Drowsy,
    Asleep,
    Woken,
}

pub struct Side<L> {
    pub relay: Relay<L>,
    /// Pipes need no system call, so its ring only ever writes to eventfds.
    pub reactor: Reactor,
    pub is_up: bool,
    pub stalled_until: Time,
    /// The numbers of the last control messages of this session.
    pub sent_message: u64,
    pub received_message: u64,
    /// The longest that it takes to wake when signalled.
    latency: Time,
    state: State,
    next_tick: Option<Time>,
}

impl<L: Link> Side<L> {
    pub fn new(relay: Relay<L>, random: &mut Rng) -> Self {
        let mut reactor = Reactor::new(RingSize::Small).unwrap();
        reactor.poster().unwrap();
        let state = State::Asleep;
        Self {
            relay,
            reactor,
            is_up: false,
            stalled_until: 0,
            sent_message: 0,
            received_message: 0,
            latency: [0, 300, 3000][random.usize(..3)],
            state,
            next_tick: None,
        }
    }

    pub fn wake(&mut self) {
        self.state =
            if matches!(self.state, State::Awake | State::Drowsy) { State::Awake } else { State::Woken };
    }

    pub fn signal(&mut self, now: Time, random: &mut Rng) {
        if self.state == State::Asleep {
            self.stalled_until = self.stalled_until.max(now + random.u64(..=self.latency));
        }
        self.wake();
    }

    /// When it next has something to do.
    pub fn due(&mut self) -> Option<Time> {
        let is_busy = self.state != State::Asleep || self.reactor.gather() > 0;
        is_busy.then_some(0).or(self.next_tick).map(|due| due.max(self.stalled_until))
    }

    /// Says whether it did any work.
    pub fn step(&mut self, now: Time) -> bool {
        if self.state == State::Drowsy {
            self.relay.link_mut().arm();
            self.state = if self.relay.has_work() { State::Woken } else { State::Asleep };
            return false;
        } else if self.state != State::Awake {
            self.relay.link_mut().disarm();
        }
        self.reactor.gather();
        while let Some(completion) = self.reactor.next_completion() {
            self.relay.on_completion(&mut self.reactor, completion);
        }
        let instant = *EPOCH + Duration::from_micros(now);
        if self.next_tick.take_if(|due| *due <= now).is_some() {
            self.relay.tick(instant);
        }
        let has_work = self.relay.has_work();
        if has_work {
            self.turn();
            self.reactor.end_turn(instant);
        }
        if self.relay.wants_tick() {
            self.next_tick.get_or_insert(now + TICK.as_micros() as Time);
        }
        self.state = if has_work { State::Awake } else { State::Drowsy };
        has_work
    }

    pub fn turn(&mut self) {
        self.wake();
        self.relay.turn(&mut self.reactor);
        self.reactor.flush();
    }

    pub fn talk(&mut self) {
        self.sent_message += u64::from(self.relay.send(&Message::ScanPorts { id: self.sent_message + 1 }));
        self.wake();
    }

    /// A link that is unharmed gives no cause to end the session, or to complain.
    pub fn take_notices(&mut self, is_unharmed: bool) -> Vec<Notice> {
        assert_eq!(self.relay.take_complaint().filter(|_| is_unharmed), None);
        let notices = Vec::from_iter(std::iter::from_fn(|| self.relay.next_notice()));
        for notice in &notices {
            match notice {
                Notice::Up => (self.is_up, self.sent_message, self.received_message) = (true, 0, 0),
                Notice::Down if !is_unharmed => self.is_up = false,
                Notice::Message(Message::ScanPorts { id }) if *id == self.received_message + 1 => {
                    self.received_message += 1;
                }
                _ => panic!("{notice:?} has no cause"),
            }
        }
        notices
    }
}
