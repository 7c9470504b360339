//! Whether to poll for more work or to sleep. It is handed the time.
//!
//! Sleeping and waking cost more than a small request does, so a thread whose work comes in quick succession
//! polls for it. Polling stops paying in three cases:
//!
//! - Work is sparse, so the polls find nothing.
//! - Work comes in long turns, beside which a wake-up is cheap, and the CPU is better spent on making it.
//! - A neighbour on this CPU takes a whole time slice when we yield, where a sleeper would be woken at once.

use std::time::{Duration, Instant};

use crate::limits::MAX_POLL;

/// Polls in a row that may find nothing before we stop trying.
const PATIENCE: u8 = 2;

/// Our own and the peer's wake-ups lengthen the gaps that we see while we sleep. So polling is tried again after
/// this many gaps that were too long for it, but shorter than `NEAR_MISS`.
const NEAR_MISSES_PER_TRY: u8 = 16;
const NEAR_MISS: Duration = Duration::from_millis(1);

/// After a turn that is longer than a poll, polling rests for this many times its length.
const REST_AFTER_TURN: u32 = 2;

/// A yield that lasts this long has lost the CPU for a time slice.
const LOST_SLICE: Duration = Duration::from_micros(500);

/// About what a poll saves when it finds work.
const WAKE_UP: Duration = Duration::from_micros(50);

/// Once yields have lost this much more than polls have saved, polling rests. A busy host also takes a slice from
/// its virtual machines now and then, which must not be enough.
const MAX_LOSS: Duration = Duration::from_millis(10);
const REST_AFTER_LOSS: Duration = Duration::from_millis(500);

pub(crate) struct Pacer {
    /// When the last call was made, and whether that led to a yield.
    last_look: Instant,
    has_yielded: bool,
    last_work: Instant,
    rests_until: Instant,
    patience: u8,
    near_misses: u8,
    loss: Duration,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            last_look: now,
            has_yielded: false,
            last_work: now,
            rests_until: now,
            patience: 0,
            near_misses: 0,
            loss: Duration::ZERO,
        }
    }

    /// A turn that had work has ended.
    pub(crate) fn note_work(&mut self, now: Instant) {
        let turn = now - self.last_look;
        if turn >= MAX_POLL {
            self.rest(now, (turn * REST_AFTER_TURN).min(MAX_LOSS));
        }
        if std::mem::take(&mut self.has_yielded) {
            self.patience = PATIENCE;
            self.loss = self.loss.saturating_sub(WAKE_UP);
        }
        (self.last_look, self.last_work) = (now, now);
    }

    /// A turn had no work. If this says yes, the caller yields; if not, it sleeps.
    pub(crate) fn should_poll(&mut self, now: Instant) -> bool {
        self.last_look = now;
        self.has_yielded = self.patience > 0 && now >= self.rests_until && now - self.last_work < MAX_POLL;
        self.has_yielded
    }

    /// The caller is back from its yield or its sleep.
    pub(crate) fn note_return(&mut self, now: Instant) {
        let away = now - std::mem::replace(&mut self.last_look, now);
        if !self.has_yielded {
            let gap = now - self.last_work;
            self.near_misses += u8::from(gap < NEAR_MISS);
            if gap < MAX_POLL || self.near_misses == NEAR_MISSES_PER_TRY {
                (self.patience, self.near_misses) = (PATIENCE, 0);
            } else {
                self.patience = self.patience.saturating_sub(1);
            }
        } else if away >= LOST_SLICE {
            self.loss += away.min(MAX_LOSS / 3);
            if self.loss >= MAX_LOSS {
                // The next loss alone starts another rest, unless polls have paid in between.
                self.loss = MAX_LOSS - LOST_SLICE;
                self.rest(now, REST_AFTER_LOSS);
            }
        }
    }

    fn rest(&mut self, now: Instant, length: Duration) {
        self.rests_until = self.rests_until.max(now + length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: Duration = Duration::from_micros(10);
    const SLICE: Duration = Duration::from_millis(3);

    struct Thread(Pacer, Instant);

    impl Thread {
        /// A thread that is polling for small requests.
        fn eager() -> Self {
            let now = Instant::now();
            let mut thread = Self(Pacer::new(now), now);
            assert!(!thread.serve(MOMENT, MOMENT));
            assert!(thread.serve(MOMENT, MOMENT));
            thread
        }

        /// Is away for `wait`, then works for `turn`. Says whether it was away on a yield.
        fn serve(&mut self, wait: Duration, turn: Duration) -> bool {
            let polled = self.0.should_poll(self.1);
            self.0.note_return(self.1 + wait);
            self.1 += wait + turn;
            self.0.note_work(self.1);
            polled
        }
    }

    #[test]
    fn sparse_work_ends_the_polling() {
        let Thread(mut pacer, mut now) = Thread::eager();
        for _ in 0..PATIENCE {
            assert!(pacer.should_poll(now));
            assert!(!pacer.should_poll(now + MAX_POLL));
            now += MAX_POLL * 100;
            pacer.note_return(now);
            pacer.note_work(now);
        }
        assert!(!pacer.should_poll(now));
    }

    #[test]
    fn slow_wake_ups_do_not_hide_quick_work() {
        let now = Instant::now();
        let mut thread = Thread(Pacer::new(now), now);
        assert!((0..=NEAR_MISSES_PER_TRY).any(|_| thread.serve(MAX_POLL * 2, MOMENT)));
    }

    #[test]
    fn long_turns_are_followed_by_sleep() {
        let mut thread = Thread::eager();
        thread.serve(MOMENT, MAX_POLL);
        assert!(!thread.serve(MOMENT, MOMENT));
        assert!((0..100).any(|_| thread.serve(MOMENT, MOMENT)));
    }

    #[test]
    fn a_greedy_neighbour_gets_few_of_our_slices() {
        let mut thread = Thread::eager();
        let (start, mut lost) = (thread.1, Duration::ZERO);
        while thread.1 - start < Duration::from_secs(10) {
            let yields = thread.0.should_poll(thread.1);
            thread.serve(if yields { SLICE } else { MOMENT }, MOMENT);
            lost += SLICE * u32::from(yields);
        }
        assert!(lost < (thread.1 - start) / 100, "{lost:?}");
    }

    #[test]
    fn a_slice_lost_now_and_then_does_not_end_the_polling() {
        let mut thread = Thread::eager();
        assert!((0..10_000).all(|round| thread.serve(if round % 100 == 0 { SLICE } else { MOMENT }, MOMENT)));
    }
}
