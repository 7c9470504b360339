//! Pieces of memory that the peer can change at any moment, and so are never borrowed as slices.

#![allow(unsafe_code)]

use std::sync::atomic::{Ordering, compiler_fence};

/// A run of bytes, laid out as `struct iovec` so that a list of them can go to the kernel as it is.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Span {
    start: *mut u8,
    length: usize,
}

impl Span {
    pub const EMPTY: Self = Self { start: std::ptr::dangling_mut(), length: 0 };

    /// # Safety
    ///
    /// The bytes must stay mapped for reading and writing, with no Rust reference to them in use, for as long as
    /// this span or any part of it is used. [`Rings`](crate::Rings) and [`Link`](crate::Link) say how long
    /// that is for the spans that they lend.
    pub unsafe fn new(start: *mut u8, length: usize) -> Self {
        Self { start, length }
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The `length` bytes from `offset`, which must lie within this span.
    pub fn part(&self, offset: usize, length: usize) -> Self {
        assert!(offset <= self.length && length <= self.length - offset);
        Self { start: self.start.wrapping_add(offset), length }
    }
}

/// A position in a list of spans. Each method moves it on, and stops at the list's end.
#[derive(Clone, Debug)]
pub struct Cursor<'a> {
    spans: &'a [Span],
    offset: usize,
    remaining: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(spans: &'a [Span]) -> Self {
        Self { spans, offset: 0, remaining: spans.iter().map(Span::len).sum() }
    }

    pub fn remaining(&self) -> usize {
        self.remaining
    }

    /// Visits the next `bytes` piece by piece, with each piece's distance from the first.
    fn advance(&mut self, bytes: usize, mut visit: impl FnMut(Span, usize)) {
        let bytes = bytes.min(self.remaining);
        self.remaining -= bytes;
        let mut done = 0;
        while done < bytes {
            let span = self.spans[0];
            let length = (bytes - done).min(span.length - self.offset);
            if length > 0 {
                visit(span.part(self.offset, length), done);
            }
            done += length;
            self.offset += length;
            if self.offset == span.length {
                (self.spans, self.offset) = (&self.spans[1..], 0);
            }
        }
    }

    pub fn skip(&mut self, bytes: usize) {
        self.advance(bytes, |_, _| {});
    }

    /// Appends the spans that hold the next `bytes`.
    pub fn take(&mut self, bytes: usize, spans: &mut Vec<Span>) {
        self.advance(bytes, |piece, _| spans.push(piece));
    }

    pub fn copy_to(&mut self, target: &mut [u8]) {
        self.advance(target.len(), |piece, at| {
            let target = &mut target[at..][..piece.length];
            // SAFETY: `Span::new` vouches for the piece, which is as long as `target` and, being unborrowed,
            // apart from it. Any value that a racing peer leaves is a valid byte.
            unsafe { piece.start.copy_to_nonoverlapping(target.as_mut_ptr(), piece.length) };
        });
        // Later reads must use the copy, and not go back to memory that the peer may have changed since.
        compiler_fence(Ordering::SeqCst);
    }

    pub fn copy_from(&mut self, source: &[u8]) {
        self.advance(source.len(), |piece, at| {
            let source = &source[at..][..piece.length];
            // SAFETY: `Span::new` vouches for the piece, which is as long as `source` and, being unborrowed,
            // apart from it.
            unsafe { piece.start.copy_from_nonoverlapping(source.as_ptr(), piece.length) };
        });
    }

    /// Appends a copy of the next `bytes` to `target`.
    pub fn append_to(&mut self, bytes: usize, target: &mut Vec<u8>) {
        let start = target.len();
        target.resize(start + bytes.min(self.remaining), 0);
        self.copy_to(&mut target[start..]);
    }
}
