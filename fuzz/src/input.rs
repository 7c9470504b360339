//! Reads a target's choices from the front of its input. Past the end, every byte is zero.

/// In text, this byte and the next, N, stand for `N * STRETCH_BYTES` more of the byte before them. That lets a short
/// input reach the limits on heads and lines. Only the first counts.
const STRETCH: u8 = 0xfe;
const STRETCH_BYTES: usize = 300;

/// A long input is cut into no more pieces than this, to keep the runs short.
const MAX_PIECES: usize = 512;

pub struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(crate) fn short(&mut self) -> u16 {
        u16::from_le_bytes([self.byte(), self.byte()])
    }

    pub(crate) fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A number that is small, or near a power of two, or near the top.
    pub(crate) fn word(&mut self) -> u32 {
        match (self.byte(), u32::from(self.byte())) {
            (high @ ..0xc0, low) => u32::from(high) << 8 | low,
            (power @ ..0xe0, low) => (1u32 << (power - 0xc0)).wrapping_add(low).wrapping_sub(128),
            (_, low) => u32::MAX - low,
        }
    }

    pub(crate) fn bytes(&mut self, most: usize) -> &'a [u8] {
        self.0.split_off(..most.min(self.0.len())).unwrap_or_default()
    }

    /// The rest, stretched.
    pub(crate) fn text(self) -> Vec<u8> {
        match memchr::memchr(STRETCH, self.0).map(|at| self.0.split_at(at)) {
            Some((before @ [.., last], [_, count, after @ ..])) => {
                [before, &vec![*last; usize::from(*count) * STRETCH_BYTES], after].concat()
            }
            _ => self.0.to_vec(),
        }
    }

    /// A size of piece, and the text to cut into such pieces.
    pub(crate) fn split_text(mut self) -> (usize, Vec<u8>) {
        let (step, text) = (usize::from(self.byte()), self.text());
        (step.max(text.len() / MAX_PIECES).max(1), text)
    }
}

pub(crate) fn count(haystack: &[u8], needle: impl AsRef<[u8]>) -> usize {
    memchr::memmem::find_iter(haystack, needle.as_ref()).count()
}

/// A conversation's turns, with `<=>` between them. The client has the first.
pub(crate) fn turns(text: &[u8]) -> Vec<&[u8]> {
    const CHANGE: &[u8] = b"<=>";
    let mut start = 0;
    let ends = memchr::memmem::find_iter(text, CHANGE).chain([text.len()]);
    ends.map(|end| &text[std::mem::replace(&mut start, end + CHANGE.len())..end]).collect()
}
