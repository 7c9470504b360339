//! Memory to receive bulk into.

use std::ops::{Deref, DerefMut, Range};

const PAGE_BYTES: usize = 4096;

/// It starts on a page. A large allocation starts 16 bytes into one, and on AMD's Zen 3 the kernel copies from a
/// page to such an address at a tenth of its speed, which would hide the relays' own cost.
pub struct Buffer {
    bytes: Vec<u8>,
    used: Range<usize>,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        let bytes = vec![0; length + PAGE_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Self { bytes, used: start..start + length }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.used.clone()]
    }
}
