//! Randomness that replays from a seed.

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Cuts `bytes` into at most `most` pieces, none of them empty.
    pub fn cut<'a>(&mut self, mut bytes: &'a [u8], most: usize) -> Vec<&'a [u8]> {
        let mut pieces = Vec::new();
        for left in (0..=self.below(most)).rev() {
            if !bytes.is_empty() {
                let length = if left == 0 { bytes.len() } else { 1 + self.below(bytes.len()) };
                pieces.extend(bytes.split_off(..length));
            }
        }
        pieces
    }
}

/// Bytes in which a loss, a repeat or a swap would show.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let (mut random, mut bytes) = (Random(seed), Vec::with_capacity(length + 8));
    while bytes.len() < length {
        bytes.extend_from_slice(&random.next().to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}
