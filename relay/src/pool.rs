//! Streams to the guest's ports that wait for their next loan. It does no I/O, and is handed the time.
//!
//! A pool belongs to one relay, and so to one lifetime of one sandbox.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ringway_tunnel::{StreamId, Window};
use ringway_vsock::Channel;
use slab::Slab;

use crate::limits::{IDLE_STREAM_LIFE, MAX_IDLE_STREAMS};

/// An app is trusted once this many of its connections were still open when they were wanted.
const PROOFS: u8 = 8;

/// No app that keeps connections at all closes one that has been idle for less than this.
const SHORT_REST: Duration = Duration::from_millis(5);

/// How long it counts that an app has closed an idle connection. It may only have been restarting.
const GRUDGE: Duration = Duration::from_secs(10);

pub(crate) struct Idle {
    pub(crate) channel: Channel,
    pub(crate) stream: StreamId,
    pub(crate) window: Window,
    port: u16,
    since: Instant,
    is_open: bool,
}

/// What we have seen of how long an app keeps idle connections.
#[derive(Default)]
struct Habit {
    proofs: u8,
    longest_kept: Duration,
    /// The shortest rest after which it closed one, and until when that counts.
    closed: Option<(Duration, Instant)>,
}

impl Habit {
    /// Whether a connection that has rested this long is far from being closed.
    fn keeps(&mut self, rest: Duration, now: Instant) -> bool {
        if self.closed.take_if(|(_, until)| *until <= now).is_some() {
            self.proofs = 0;
        }
        let is_proven = self.proofs >= PROOFS && rest <= SHORT_REST.max(self.longest_kept / 2);
        is_proven && self.closed.is_none_or(|(shortest, _)| rest.max(SHORT_REST) < shortest / 2)
    }

    fn note_kept(&mut self, rest: Duration) {
        (self.proofs, self.longest_kept) = (self.proofs.saturating_add(1), self.longest_kept.max(rest));
    }

    fn note_closed(&mut self, rest: Duration, now: Instant) {
        if self.closed.is_none_or(|(shortest, until)| rest <= shortest.max(SHORT_REST) * 2 || until <= now) {
            let shortest = self.closed.filter(|(_, until)| *until > now).map_or(rest, |(it, _)| it.min(rest));
            self.closed = Some((shortest, now + GRUDGE));
        }
        self.longest_kept = self.longest_kept.min(rest);
    }
}

struct Port {
    /// The longest idle first.
    streams: VecDeque<usize>,
    habit: Habit,
    last_used: Instant,
}

pub(crate) struct Taken {
    pub(crate) idle: Idle,
    pub(crate) rest: Duration,
    /// As far as we know.
    pub(crate) is_open: bool,
    /// The app is very unlikely to be closing it just now.
    pub(crate) is_safe: bool,
}

#[derive(Default)]
pub(crate) struct Pool {
    streams: Slab<Idle>,
    ports: HashMap<u16, Port>,
}

impl Pool {
    pub(crate) fn open_streams(&self) -> usize {
        self.streams.iter().filter(|(_, idle)| idle.is_open).count()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.streams.len() >= MAX_IDLE_STREAMS
    }

    /// Whether [`expire`](Self::expire) has anything left to do.
    pub(crate) fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    /// Returns the index that names it while it is here.
    pub(crate) fn park(
        &mut self,
        port: u16,
        channel: Channel,
        stream: StreamId,
        window: Window,
        now: Instant,
    ) -> usize {
        let index = self.streams.insert(Idle { channel, stream, window, port, since: now, is_open: true });
        let new = || Port { streams: VecDeque::new(), habit: Habit::default(), last_used: now };
        let port = self.ports.entry(port).or_insert_with(new);
        port.streams.push_back(index);
        port.last_used = now;
        index
    }

    /// The port's stream that has been idle for the shortest time.
    pub(crate) fn take(&mut self, port: u16, now: Instant) -> Option<Taken> {
        let port = self.ports.get_mut(&port)?;
        let idle = self.streams.remove(port.streams.pop_back()?);
        let (rest, is_open) = (now - idle.since, idle.is_open);
        let is_safe = is_open && port.habit.keeps(rest, now);
        if is_open {
            port.habit.note_kept(rest);
        }
        Some(Taken { idle, rest, is_open, is_safe })
    }

    /// The app has closed an idle stream, or spoken on it. Its entry stays until it is taken or expires.
    pub(crate) fn spoil(&mut self, index: usize, now: Instant) -> Option<StreamId> {
        let idle = self.streams.get_mut(index).filter(|idle| idle.is_open)?;
        idle.is_open = false;
        let (port, rest, stream) = (idle.port, now - idle.since, idle.stream);
        self.note_closed(port, rest, now);
        Some(stream)
    }

    /// The app has closed a stream that had been idle for `rest`.
    pub(crate) fn note_closed(&mut self, port: u16, rest: Duration, now: Instant) {
        self.ports.get_mut(&port).into_iter().for_each(|port| port.habit.note_closed(rest, now));
    }

    /// Takes out the streams that have been idle for too long.
    pub(crate) fn expire(&mut self, now: Instant) -> Vec<Idle> {
        let mut expired = Vec::new();
        self.ports.retain(|_, port| {
            let is_old = |since: Instant| now.saturating_duration_since(since) >= IDLE_STREAM_LIFE;
            while let Some(index) = port.streams.pop_front_if(|index| is_old(self.streams[*index].since)) {
                expired.push(self.streams.remove(index));
            }
            !is_old(port.last_used)
        });
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: Duration = Duration::from_micros(100);
    const SECOND: Duration = Duration::from_secs(1);

    fn proven(rest: Duration) -> Habit {
        let mut habit = Habit::default();
        (0..PROOFS).for_each(|_| habit.note_kept(rest));
        habit
    }

    #[test]
    fn an_app_is_trusted_only_well_within_what_it_has_shown() {
        let now = Instant::now();
        assert!(!Habit::default().keeps(MOMENT, now));
        assert!(proven(MOMENT).keeps(MOMENT, now));
        assert!(!proven(MOMENT).keeps(SECOND, now));
        assert!(!proven(SECOND).keeps(SECOND, now));
        assert!(proven(SECOND).keeps(SECOND / 3, now));
    }

    #[test]
    fn an_app_that_closes_at_once_is_not_trusted_while_it_goes_on() {
        let (mut habit, mut now) = (proven(MOMENT), Instant::now());
        for _ in 0..100 {
            habit.note_closed(MOMENT * 3, now);
            now += SECOND;
            (0..100).for_each(|_| habit.note_kept(MOMENT));
            assert!(!habit.keeps(Duration::ZERO, now));
        }
        assert!(!habit.keeps(MOMENT, now + GRUDGE), "it must prove itself again");
        (0..PROOFS).for_each(|_| habit.note_kept(MOMENT));
        assert!(habit.keeps(MOMENT, now + GRUDGE));
    }

    #[test]
    fn an_idle_timeout_leaves_short_rests_safe() {
        let (mut habit, now) = (proven(SECOND * 3), Instant::now());
        habit.note_closed(SECOND, now);
        assert!(habit.keeps(SECOND / 3, now));
        assert!(!habit.keeps(SECOND * 2 / 3, now));
    }
}
