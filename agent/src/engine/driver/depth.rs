//! How many receive buffers to keep on offer.
//!
//! The device takes them in turn, so each one on offer is soon a page of memory, and a miss in the cache at each use.
//! A guest that only makes small talk does best with a few.

use super::memory::QUEUE_SIZE;

const LEAST: usize = 8;

/// After so many batches in a row that used under an eighth of the buffers, half of them are kept back.
const CALM_BATCHES: u16 = 256;

pub(super) struct Depth {
    pub(super) buffers: usize,
    calm_batches: u16,
}

impl Depth {
    pub(super) fn new() -> Self {
        Self { buffers: LEAST, calm_batches: 0 }
    }

    /// The device had filled this many.
    pub(super) fn note_batch(&mut self, filled: usize) {
        self.calm_batches = if filled * 8 < self.buffers { self.calm_batches + 1 } else { 0 };
        if filled * 2 > self.buffers {
            self.buffers = (self.buffers * 4).min(QUEUE_SIZE.into());
        } else if self.calm_batches == CALM_BATCHES {
            (self.buffers, self.calm_batches) = ((self.buffers / 2).max(LEAST), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_deepens_at_once_and_a_calm_one_shrinks_slowly() {
        let mut depth = Depth::new();
        (0..3).for_each(|_| depth.note_batch(depth.buffers));
        assert_eq!(depth.buffers, usize::from(QUEUE_SIZE));
        (0..10_000).for_each(|batch| depth.note_batch(if batch % 100 == 0 { 64 } else { 1 }));
        assert_eq!(depth.buffers, usize::from(QUEUE_SIZE));
        (0..10_000).for_each(|_| depth.note_batch(1));
        assert_eq!(depth.buffers, LEAST);
    }
}
