//! Two limits that `h2` does not keep: the time that a head takes, and the rate of resets. Both need no more than
//! the headers of a client's frames.

use std::time::Instant;

use crate::edge::limits::{MAX_RESET_BURST, RESET_INTERVAL};

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;

const HEADERS: u8 = 0x1;
const RST_STREAM: u8 = 0x3;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;

pub(super) struct Census {
    header: [u8; FRAME_HEADER_BYTES],
    header_bytes: usize,
    /// What is yet to come of the preface or a payload.
    skip_bytes: usize,
    is_in_head: bool,
    /// The head is whole at the end of this frame.
    is_last_of_head: bool,
    head_began: Option<Instant>,
    resets: u32,
}

impl Census {
    /// The preface and the SETTINGS frame that ends it count as a head.
    pub(super) fn new() -> Self {
        Self {
            header: [0; FRAME_HEADER_BYTES],
            header_bytes: 0,
            skip_bytes: PREFACE_BYTES,
            is_in_head: true,
            is_last_of_head: false,
            head_began: Some(Instant::now()),
            resets: 0,
        }
    }

    pub(super) fn note(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.skip_bytes.min(bytes.len());
            (self.skip_bytes, bytes) = (self.skip_bytes - skipped, &bytes[skipped..]);
            if self.skip_bytes == 0 && std::mem::take(&mut self.is_last_of_head) {
                (self.is_in_head, self.head_began) = (false, None);
            }
            if bytes.is_empty() {
                break;
            }
            let (part, rest) = bytes.split_at(bytes.len().min(FRAME_HEADER_BYTES - self.header_bytes));
            self.header[self.header_bytes..][..part.len()].copy_from_slice(part);
            (self.header_bytes, bytes) = (self.header_bytes + part.len(), rest);
            if self.header_bytes == FRAME_HEADER_BYTES {
                self.note_frame();
            }
        }
        if self.is_in_head {
            self.head_began.get_or_insert_with(Instant::now);
        }
    }

    fn note_frame(&mut self) {
        let [high, middle, low, kind, flags, ..] = self.header;
        (self.header_bytes, self.skip_bytes) = (0, u32::from_be_bytes([0, high, middle, low]) as usize);
        self.is_in_head |= kind == HEADERS;
        self.is_last_of_head = !matches!(kind, HEADERS | CONTINUATION) || flags & END_HEADERS != 0;
        self.resets = self.resets.saturating_add((kind == RST_STREAM).into());
    }

    pub(super) fn head_began(&self) -> Option<Instant> {
        self.head_began
    }

    pub(super) fn take_resets(&mut self) -> u32 {
        std::mem::take(&mut self.resets)
    }
}

/// The resets that a client may still send. Each frees a stream's place at once, while the app may work on.
pub(super) struct ResetCredit {
    left: u32,
    renewed: Instant,
}

impl ResetCredit {
    pub(super) fn new(now: Instant) -> Self {
        Self { left: MAX_RESET_BURST, renewed: now }
    }

    pub(super) fn earn(&mut self, resets: u32) {
        self.left = self.left.saturating_add(resets).min(MAX_RESET_BURST);
    }

    /// False if the client has overdrawn.
    pub(super) fn spend(&mut self, resets: u32, now: Instant) -> bool {
        let intervals = now.duration_since(self.renewed).as_nanos() / RESET_INTERVAL.as_nanos();
        let intervals = u32::try_from(intervals).unwrap_or(u32::MAX);
        self.renewed += RESET_INTERVAL * intervals;
        self.earn(intervals);
        self.left.checked_sub(resets).map(|left| self.left = left).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1], payload].concat()
    }

    #[test]
    fn heads_and_resets_are_found_however_the_bytes_are_cut() {
        let reset = frame(RST_STREAM, 0, &[0; 4]);
        let steps = [
            (vec![0; PREFACE_BYTES], true, 0),
            (frame(0x4, 0, &[]), false, 0),
            (frame(0x0, 0, &reset), false, 0),
            (frame(HEADERS, 0, b"abc"), true, 0),
            (frame(CONTINUATION, 0, b""), true, 0),
            (frame(CONTINUATION, END_HEADERS, b"de")[..10].to_vec(), true, 0),
            (b"e".to_vec(), false, 0),
            ([&reset[..], &frame(HEADERS, END_HEADERS, b"f"), &reset].concat(), false, 2),
        ];
        for size in 1..40 {
            let mut census = Census::new();
            for (bytes, is_in_head, resets) in &steps {
                bytes.chunks(size).for_each(|piece| census.note(piece));
                assert_eq!((census.head_began().is_some(), census.take_resets()), (*is_in_head, *resets));
            }
        }
    }

    #[test]
    fn credit_comes_back_with_time_and_with_answers_up_to_the_burst() {
        let start = Instant::now();
        let mut credit = ResetCredit::new(start);
        assert!(credit.spend(MAX_RESET_BURST, start));
        assert!(!credit.spend(1, start));
        credit.earn(1);
        assert!(credit.spend(4, start + RESET_INTERVAL * 3));
        assert!(!credit.spend(1, start + RESET_INTERVAL * 3));
        assert!(!credit.spend(MAX_RESET_BURST + 1, start + RESET_INTERVAL * 1_000_000));
    }
}
