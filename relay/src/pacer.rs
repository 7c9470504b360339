//! Whether to poll for more work or to sleep. It is handed the time.
//!
//! Sleeping and waking cost more than a small request does, so a thread whose work comes in quick succession
//! polls for it. Polling stops paying in two cases: when work is sparse, and when a neighbour on this CPU takes a
//! whole time slice each time that we yield, where a sleeper would have been woken at once.

use std::time::{Duration, Instant};

use crate::limits::MAX_POLL;

/// A yield that lasts this long has lost the CPU for a time slice.
const LOST_SLICE: Duration = Duration::from_micros(500);

/// After such a loss, polling rests for this many times its length, which bounds the share of time lost.
const REST_FACTOR: u32 = 50;
const MAX_REST: Duration = Duration::from_millis(500);

/// Polls in a row that may find nothing before we stop trying.
const PATIENCE: u8 = 2;

pub(crate) struct Pacer {
    last_work: Instant,
    yielded_at: Option<Instant>,
    rests_until: Instant,
    patience: u8,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { last_work: now, yielded_at: None, rests_until: now, patience: 0 }
    }

    pub(crate) fn note_work(&mut self, now: Instant) {
        if self.yielded_at.is_some() {
            self.patience = PATIENCE;
        }
        self.end_yield(now);
        self.last_work = now;
    }

    /// If this says yes, the caller yields and looks again.
    pub(crate) fn should_poll(&mut self, now: Instant) -> bool {
        self.end_yield(now);
        let polls = self.patience > 0 && now >= self.rests_until && now - self.last_work < MAX_POLL;
        self.yielded_at = polls.then_some(now);
        polls
    }

    pub(crate) fn note_wake(&mut self, now: Instant) {
        let polling_would_have_paid = now - self.last_work < MAX_POLL;
        self.patience = if polling_would_have_paid { PATIENCE } else { self.patience.saturating_sub(1) };
    }

    fn end_yield(&mut self, now: Instant) {
        let lost = self.yielded_at.take().map_or(Duration::ZERO, |start| now - start);
        if lost >= LOST_SLICE {
            self.rests_until = now + (lost * REST_FACTOR).min(MAX_REST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICROSECOND: Duration = Duration::from_micros(1);

    /// A pacer that has just been woken soon after its last work.
    fn eager(now: Instant) -> Pacer {
        let mut pacer = Pacer::new(now);
        assert!(!pacer.should_poll(now));
        pacer.note_wake(now);
        pacer.note_work(now);
        pacer
    }

    #[test]
    fn polls_for_a_bounded_time_after_quick_work() {
        let now = Instant::now();
        let mut pacer = eager(now);
        assert!(pacer.should_poll(now + MICROSECOND));
        assert!(!pacer.should_poll(now + MAX_POLL));
    }

    #[test]
    fn sparse_work_ends_the_polling() {
        let mut now = Instant::now();
        let mut pacer = eager(now);
        for _ in 0..PATIENCE {
            assert!(pacer.should_poll(now));
            assert!(!pacer.should_poll(now + MAX_POLL));
            now += MAX_POLL * 100;
            pacer.note_wake(now);
            pacer.note_work(now);
        }
        assert!(!pacer.should_poll(now));
    }

    #[test]
    fn a_greedy_neighbour_suspends_the_polling() {
        let mut now = Instant::now();
        let mut pacer = eager(now);
        assert!(pacer.should_poll(now));
        now += LOST_SLICE;
        pacer.note_work(now);
        assert!(!pacer.should_poll(now));
        now += MAX_REST;
        pacer.note_work(now);
        assert!(pacer.should_poll(now));
    }
}
