//! How large a stream's receive window should be.
//!
//! A window is a promise to hold that many bytes if the reader stops. So it grows only for a stream that
//! carries bulk, never past the room that its reader has, and only by a share of what the sandbox's budget has
//! left. A stream that stalls gives its share back once the peer has used the window up, and the base is
//! outside the budget: no number of stalled streams can stop another.

use crate::limits::{BASE_WINDOW_BYTES, MAX_WINDOW_BYTES, WINDOW_BUDGET_BYTES};

/// A delivery of this size shows that the stream carries bulk and not small talk.
const BULK_BYTES: usize = 8 << 10;

/// One stream takes at most this fraction of the unused budget.
const BUDGET_SHARES: usize = 16;

/// What is left of one sandbox's allowance for windows beyond their base.
#[derive(Debug, PartialEq, Eq)]
pub struct Budget {
    unused_bytes: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self::of(WINDOW_BUDGET_BYTES)
    }
}

impl Budget {
    pub fn of(bytes: usize) -> Self {
        Self { unused_bytes: bytes }
    }

    pub fn unused_bytes(&self) -> usize {
        self.unused_bytes
    }
}

#[derive(Debug, Default)]
pub struct Window {
    extra_bytes: u32,
    saw_bulk: bool,
}

impl Window {
    pub fn size(&self) -> usize {
        BASE_WINDOW_BYTES + self.extra_bytes as usize
    }

    pub fn note_delivery(&mut self, bytes: usize) {
        self.saw_bulk |= bytes >= BULK_BYTES;
    }

    /// Whether to renew the window, when the peer may still send `outstanding` bytes.
    pub fn is_due(&self, outstanding: usize) -> bool {
        outstanding <= self.size() / 4 * 3
    }

    /// Picks a new size, given that everything received is delivered and that the reader has `room` for more.
    /// Returns the increment to grant.
    pub fn renew(&mut self, outstanding: usize, room: usize, budget: &mut Budget) -> usize {
        // An idle stream keeps its window, so it should be no larger than what the stream has really carried.
        let grown = self.size() + self.size().saturating_sub(outstanding);
        let wanted = if std::mem::take(&mut self.saw_bulk) { grown } else { self.size() / 2 };
        self.release(budget);
        let affordable = BASE_WINDOW_BYTES + budget.unused_bytes / BUDGET_SHARES;
        // What was promised before cannot be taken back; it fits the budget, which has just had it returned.
        let size =
            wanted.min(room).min(affordable).clamp(BASE_WINDOW_BYTES, MAX_WINDOW_BYTES).max(outstanding);
        self.extra_bytes = (size - BASE_WINDOW_BYTES) as u32;
        budget.unused_bytes -= self.extra_bytes as usize;
        size - outstanding
    }

    /// Gives the stream's share back.
    pub fn release(&mut self, budget: &mut Budget) {
        budget.unused_bytes += std::mem::take(&mut self.extra_bytes) as usize;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(window: &mut Window, delivery: usize, room: usize, budget: &mut Budget) {
        for _ in 0..10 {
            window.note_delivery(delivery);
            assert_eq!(window.renew(0, room, budget), window.size());
        }
    }

    #[test]
    fn grows_for_bulk_and_shrinks_for_small_talk_or_a_full_reader() {
        let (mut window, mut budget) = (Window::default(), Budget::default());
        for (delivery, room) in [(64, usize::MAX), (BULK_BYTES, 0)] {
            run(&mut window, BULK_BYTES, usize::MAX, &mut budget);
            assert_eq!(window.size(), MAX_WINDOW_BYTES);
            run(&mut window, delivery, room, &mut budget);
            assert_eq!((window.size(), &budget), (BASE_WINDOW_BYTES, &Budget::default()));
        }
    }

    #[test]
    fn grows_by_no_more_than_was_carried() {
        let (mut window, mut budget) = (Window::default(), Budget::default());
        for _ in 0..10 {
            window.note_delivery(20_000);
            window.renew(window.size() - 20_000, usize::MAX, &mut budget);
        }
        assert_eq!(window.size(), BASE_WINDOW_BYTES + 200_000);
    }

    #[test]
    fn a_promise_is_never_taken_back() {
        let (mut window, mut budget) = (Window::default(), Budget::default());
        run(&mut window, BULK_BYTES, usize::MAX, &mut budget);
        assert_eq!(window.renew(300_000, 0, &mut budget), 0);
        assert_eq!(window.size(), 300_000);
    }

    #[test]
    fn greedy_streams_stay_within_the_budget_and_leave_the_next_its_base() {
        let mut budget = Budget::default();
        let mut windows: Vec<_> = (0..2000).map(|_| Window::default()).collect();
        for window in &mut windows {
            run(window, BULK_BYTES, usize::MAX, &mut budget);
            assert!(window.size() >= BASE_WINDOW_BYTES);
        }
        let promised: usize = windows.iter().map(|window| window.size() - BASE_WINDOW_BYTES).sum();
        assert!(promised <= WINDOW_BUDGET_BYTES);
        windows.iter_mut().for_each(|window| window.release(&mut budget));
        assert_eq!(budget, Budget::default());
    }
}
