//! When bulk must make way for small talk. It is handed the time.
//!
//! Bulk is cheapest in large batches and windows, but a small request waits behind each of them. So while any
//! connection of a thread makes small talk, whichever sandbox it belongs to, bulk moves in small steps.

use std::time::{Duration, Instant};

use crate::limits::{BATCH_BYTES, COURTEOUS_BYTES};

/// A transfer of this size is bulk.
pub(crate) const BULK_BYTES: usize = 32 << 10;

/// Bulk has small transfers too. A connection that has carried it makes small talk again after this many in a row.
const SMALL_TRANSFERS: u8 = 16;

/// How long after its last word a connection counts as talking.
const MEMORY: Duration = Duration::from_millis(100);

/// One connection's recent transfers.
#[derive(Default)]
pub(crate) struct Habit(u8);

#[derive(Clone, Copy)]
struct Talker {
    id: u32,
    /// `None` until its turn has ended.
    until: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Courtesy {
    /// The last two, newest first. A download starts with small talk, which must not hold that download back.
    talkers: [Option<Talker>; 2],
    has_moved_bulk: bool,
}

impl Courtesy {
    /// The connection `id` has sent or received `bytes`.
    pub(crate) fn note_transfer(&mut self, id: u32, habit: &mut Habit, bytes: usize) {
        let [newest, older] = self.talkers.map(|talker| talker.filter(|talker| talker.id != id));
        let other = newest.or(older);
        if bytes >= BULK_BYTES {
            (habit.0, self.has_moved_bulk) = (SMALL_TRANSFERS, true);
            self.talkers = [newest, older];
        } else if habit.0 > 0 {
            habit.0 -= 1;
        } else {
            self.talkers = [Some(Talker { id, until: None }), other];
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.talkers.iter().any(Option::is_some)
    }

    pub(crate) fn batch_bytes(&self) -> usize {
        if self.is_due() { COURTEOUS_BYTES } else { BATCH_BYTES }
    }

    /// Says whether the turn has moved bulk beside small talk, whose client or app may be waiting for this CPU.
    pub(crate) fn end_turn(&mut self, now: Instant) -> bool {
        for talker in &mut self.talkers {
            talker.take_if(|talker| *talker.until.get_or_insert_with(|| now + MEMORY) <= now);
        }
        std::mem::take(&mut self.has_moved_bulk) && self.is_due()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bulk_is_not_held_back_by_its_own_request_or_scraps() {
        let (mut courtesy, mut habit) = (Courtesy::default(), Habit::default());
        courtesy.note_transfer(1, &mut habit, 100);
        for _ in 0..100 {
            [BULK_BYTES, 1, 1].into_iter().for_each(|bytes| courtesy.note_transfer(1, &mut habit, bytes));
            assert!(!courtesy.end_turn(Instant::now()) && !courtesy.is_due());
        }
        (0..SMALL_TRANSFERS).for_each(|_| courtesy.note_transfer(1, &mut habit, 1));
        assert!(courtesy.is_due());
    }

    #[test]
    fn another_connections_talk_counts_until_it_has_been_silent() {
        let (mut courtesy, start) = (Courtesy::default(), Instant::now());
        courtesy.note_transfer(1, &mut Habit::default(), 64);
        assert!(!courtesy.end_turn(start));
        for (id, wait, is_due) in [(2, Duration::ZERO, true), (3, MEMORY / 2, true), (4, MEMORY, false)] {
            let mut habit = Habit::default();
            [64, 64, BULK_BYTES].into_iter().for_each(|bytes| courtesy.note_transfer(id, &mut habit, bytes));
            assert_eq!((courtesy.end_turn(start + wait), courtesy.is_due()), (is_due, is_due));
        }
    }
}
