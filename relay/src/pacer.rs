//! Whether to poll for more work or to sleep. It is handed the time.
//!
//! Sleeping and waking cost more than a small request does, so a thread polls through the gaps in its work that it
//! expects to be short. It expects what followed the same three gaps before. So it learns to poll for an app's quick
//! answer and to sleep until the next request, and hundreds of agents do not spin on each other's CPU.
//!
//! Polling also stops paying in two cases:
//!
//! - Work comes in long turns, beside which a wake-up is cheap, and the CPU is better spent on making it.
//! - A neighbour on this CPU takes a whole time slice when we yield, where a sleeper would be woken at once.

use std::time::{Duration, Instant};

use crate::limits::MAX_POLL;

/// Each pattern of gaps has a score. A short gap adds one, and a long one, which wastes a whole poll, takes two.
const PATTERNS: usize = 8;
const BEST_SCORE: u8 = 7;
const POLLING_SCORE: u8 = 4;

/// Our own and the peer's wake-ups lengthen the gaps that we see while we sleep. So polling is tried again after
/// this many gaps that were too long for it, if none between them reached `NEAR_MISS`.
const NEAR_MISSES_PER_TRY: u8 = 32;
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

/// After making way has cost a time slice, it rests for this many times as long.
const REST_AFTER_WAY: u32 = 8;

pub(crate) struct Pacer {
    /// When the last call was made, and whether that led to a yield.
    last_look: Instant,
    has_yielded: bool,
    last_work: Instant,
    /// There has been a turn without work since then.
    is_in_gap: bool,
    /// A bit for each of the last gaps, set if it was short.
    pattern: usize,
    scores: [u8; PATTERNS],
    near_misses: u8,
    rests_until: Instant,
    loss: Duration,
    keeps_way_until: Instant,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            last_look: now,
            has_yielded: false,
            last_work: now,
            is_in_gap: false,
            pattern: 0,
            scores: [POLLING_SCORE; PATTERNS],
            near_misses: 0,
            rests_until: now,
            loss: Duration::ZERO,
            keeps_way_until: now,
        }
    }

    /// A turn that had work has ended.
    pub(crate) fn note_work(&mut self, now: Instant) {
        let turn = now - self.last_look;
        if turn >= MAX_POLL {
            self.rest(now, (turn * REST_AFTER_TURN).min(MAX_LOSS));
        }
        if std::mem::take(&mut self.is_in_gap) {
            self.note_gap(self.last_look - self.last_work);
        }
        if std::mem::take(&mut self.has_yielded) {
            self.loss = self.loss.saturating_sub(WAKE_UP);
        }
        (self.last_look, self.last_work) = (now, now);
    }

    fn note_gap(&mut self, gap: Duration) {
        let (score, is_short) = (&mut self.scores[self.pattern], gap < MAX_POLL);
        *score = if is_short { (*score + 1).min(BEST_SCORE) } else { score.saturating_sub(2) };
        self.pattern = (self.pattern << 1 | usize::from(is_short)) % PATTERNS;
        self.near_misses = if gap < NEAR_MISS { self.near_misses + u8::from(!is_short) } else { 0 };
        if self.near_misses == NEAR_MISSES_PER_TRY {
            (self.scores, self.near_misses) = ([BEST_SCORE; PATTERNS], 0);
        }
    }

    /// A turn had no work. If this says yes, the caller yields; if not, it sleeps.
    pub(crate) fn should_poll(&mut self, now: Instant) -> bool {
        let expects_work = self.scores[self.pattern] >= POLLING_SCORE && now - self.last_work < MAX_POLL;
        (self.last_look, self.is_in_gap) = (now, true);
        self.has_yielded = expects_work && now >= self.rests_until;
        self.has_yielded
    }

    /// The caller is back from its yield or its sleep.
    pub(crate) fn note_return(&mut self, now: Instant) {
        let away = now - std::mem::replace(&mut self.last_look, now);
        if self.has_yielded && away >= LOST_SLICE {
            self.loss += away.min(MAX_LOSS / 3);
            if self.loss >= MAX_LOSS {
                // The next loss alone starts another rest, unless polls have paid in between.
                self.loss = MAX_LOSS - LOST_SLICE;
                self.rest(now, REST_AFTER_LOSS);
            }
        }
    }

    /// Whether to yield between two turns of bulk, for the sake of small talk.
    pub(crate) fn may_make_way(&self, now: Instant) -> bool {
        now >= self.keeps_way_until
    }

    /// The caller is back from that.
    pub(crate) fn note_way_made(&mut self, now: Instant) {
        let away = now - std::mem::replace(&mut self.last_look, now);
        if away >= 2 * LOST_SLICE {
            self.keeps_way_until = now + away.min(MAX_LOSS) * REST_AFTER_WAY;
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
            assert!((0..20).all(|_| thread.serve(MOMENT, MOMENT)));
            thread
        }

        /// Polls in vain if it will, sleeps for `wait`, and works for a moment.
        fn idle(&mut self, wait: Duration) {
            self.1 += MAX_POLL;
            assert!(!self.serve(wait, MOMENT));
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
        let mut thread = Thread::eager();
        assert!(thread.0.should_poll(thread.1) && !thread.0.should_poll(thread.1 + MAX_POLL));
        (0..5).for_each(|_| thread.idle(SLICE));
        assert!((0..100).all(|_| !thread.serve(SLICE, MOMENT)));
    }

    #[test]
    fn it_polls_for_the_answer_and_sleeps_until_the_next_request() {
        let mut thread = Thread::eager();
        for round in 0..100 {
            let polls = [thread.serve(MOMENT, MOMENT), thread.0.should_poll(thread.1)];
            thread.idle(SLICE);
            assert!(round < 5 || polls == [true, false], "{round}: {polls:?}");
        }
    }

    #[test]
    fn making_way_for_a_greedy_neighbour_costs_a_small_share() {
        let Thread(mut pacer, start) = Thread::eager();
        let (mut now, mut lost) = (start, Duration::ZERO);
        while now - start < Duration::from_secs(1) {
            now += MOMENT;
            pacer.note_work(now);
            if pacer.may_make_way(now) {
                (now, lost) = (now + SLICE, lost + SLICE);
                pacer.note_way_made(now);
            }
        }
        assert!(!lost.is_zero() && lost < (now - start) / 8, "{lost:?}");
    }

    #[test]
    fn slow_wake_ups_do_not_hide_quick_work() {
        let mut thread = Thread::eager();
        (0..10).for_each(|_| thread.idle(SLICE));
        assert!(!thread.serve(MAX_POLL * 2, MOMENT));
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
        let polls =
            (0..10_000).filter(|round| thread.serve(if round % 100 == 0 { SLICE } else { MOMENT }, MOMENT));
        assert_eq!(polls.count(), 10_000);
    }
}
