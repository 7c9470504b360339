//! The order in which sockets that have something to give are read: small talk first, but bulk never starves.

use std::collections::VecDeque;

use crate::splice::Key;

#[derive(Default)]
pub(super) struct Ready {
    small: VecDeque<Key>,
    bulk: VecDeque<Key>,
    /// How many of the first have gone ahead of the second's front.
    overtakes: usize,
}

/// Together they are about one step of bulk's work.
const MAX_OVERTAKES: usize = 32;

impl Ready {
    pub(super) fn is_empty(&self) -> bool {
        self.small.is_empty() && self.bulk.is_empty()
    }

    pub(super) fn push(&mut self, key: Key, is_bulk: bool) {
        if is_bulk { self.bulk.push_back(key) } else { self.small.push_back(key) }
    }

    fn is_bulks_turn(&self) -> bool {
        self.small.is_empty() || self.overtakes == MAX_OVERTAKES
    }

    pub(super) fn front(&self) -> Option<Key> {
        if self.is_bulks_turn() { self.bulk.front() } else { self.small.front() }.copied()
    }

    pub(super) fn pop(&mut self) {
        if self.is_bulks_turn() {
            self.bulk.pop_front();
            self.overtakes = 0;
        } else {
            self.small.pop_front();
            self.overtakes += usize::from(!self.bulk.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_talk_overtakes_bulk_only_so_often() {
        let mut ready = Ready::default();
        (0..100).for_each(|index| ready.push(Key { index, generation: 0 }, index < 2));
        let order = std::iter::from_fn(|| ready.front().inspect(|_| ready.pop()).map(|key| key.index));
        assert!(order.eq((2..34).chain([0]).chain(34..66).chain([1]).chain(66..100)));
    }
}
