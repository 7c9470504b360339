//! Rings in plain memory, with buffers of any size and layout, and wake-ups only when asked for.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use ringway_vsock::packet::{HEADER_BYTES, Header};
use ringway_vsock::{Cursor, Rings, Span};

/// The lengths of one buffer's spans.
pub type Layout = Vec<usize>;

/// Lies after each span, and replaces the start of a packet that was released.
const POISON: u8 = 0xdb;

struct Buffer {
    pieces: Vec<Box<[Cell<u8>]>>,
    filled_bytes: usize,
}

impl Buffer {
    fn new(layout: &[usize]) -> Self {
        let piece = |&bytes: &usize| vec![Cell::new(POISON); bytes + 1].into();
        Self { pieces: layout.iter().map(piece).collect(), filled_bytes: 0 }
    }

    fn spans(&self) -> Vec<Span> {
        // SAFETY: cells may be written through a shared pointer. They lie on the heap, so stay put when the
        // buffer moves, and a queue keeps its buffers for as long as either of its rings lives.
        let span =
            |piece: &[Cell<u8>]| unsafe { Span::new(piece.as_ptr().cast_mut().cast(), piece.len() - 1) };
        self.pieces.iter().map(|piece| span(piece)).collect()
    }
}

/// Carries packets one way.
#[derive(Default)]
struct Queue {
    empty: VecDeque<Buffer>,
    filled: VecDeque<Buffer>,
    reader_asks_for_signal: bool,
    writer_asks_for_signal: bool,
    /// The reader of this queue has been signalled.
    woken: bool,
}

pub struct MemoryRings {
    incoming: Rc<RefCell<Queue>>,
    outgoing: Rc<RefCell<Queue>>,
    reading: Vec<Buffer>,
    writing: Vec<Buffer>,
    pushed: bool,
    released: bool,
    /// Lowers the credit in each packet sent, as if this side had a buffer that small.
    pub most_buf_alloc: u32,
}

impl MemoryRings {
    /// Two joined sides, given the buffers that each writes into.
    pub fn pair(layouts: [&[Layout]; 2]) -> [Self; 2] {
        let queues = layouts.map(|layouts| {
            let empty = layouts.iter().map(|layout| Buffer::new(layout)).collect();
            Rc::new(RefCell::new(Queue { empty, ..Queue::default() }))
        });
        [0, 1].map(|side| Self {
            incoming: Rc::clone(&queues[1 - side]),
            outgoing: Rc::clone(&queues[side]),
            reading: Vec::new(),
            writing: Vec::new(),
            pushed: false,
            released: false,
            most_buf_alloc: u32::MAX,
        })
    }

    pub fn take_signal(&mut self) -> bool {
        std::mem::take(&mut self.incoming.borrow_mut().woken)
    }

    pub fn holds_buffers(&self) -> bool {
        !self.reading.is_empty() || !self.writing.is_empty()
    }

    fn lower_credit(&self, buffer: &Buffer) {
        let (spans, mut bytes) = (buffer.spans(), [0; HEADER_BYTES]);
        Cursor::new(&spans).copy_to(&mut bytes);
        let header = Header::decode(&bytes);
        let buf_alloc = header.buf_alloc.min(self.most_buf_alloc);
        Cursor::new(&spans).copy_from(&Header { buf_alloc, ..header }.encode());
    }
}

impl Rings for MemoryRings {
    fn has_filled(&self) -> bool {
        !self.incoming.borrow().filled.is_empty()
    }

    fn pop_filled(&mut self, spans: &mut Vec<Span>) -> bool {
        let Some(buffer) = self.incoming.borrow_mut().filled.pop_front() else { return false };
        Cursor::new(&buffer.spans()).take(buffer.filled_bytes, spans);
        self.reading.push(buffer);
        true
    }

    fn release_filled(&mut self) {
        for buffer in self.reading.drain(..) {
            Cursor::new(&buffer.spans()).copy_from(&[POISON; 2 * HEADER_BYTES]);
            self.incoming.borrow_mut().empty.push_back(buffer);
            self.released = true;
        }
    }

    fn has_empty(&self) -> bool {
        !self.outgoing.borrow().empty.is_empty()
    }

    fn pop_empty(&mut self, spans: &mut Vec<Span>) -> bool {
        let Some(buffer) = self.outgoing.borrow_mut().empty.pop_front() else { return false };
        spans.extend(buffer.spans());
        self.writing.push(buffer);
        true
    }

    fn push(&mut self, lengths: &[u32]) {
        let mut queue = self.outgoing.borrow_mut();
        for unused in self.writing.drain(lengths.len()..).rev() {
            queue.empty.push_front(unused);
        }
        for (mut buffer, &length) in std::mem::take(&mut self.writing).into_iter().zip(lengths) {
            assert!(
                length as usize <= Cursor::new(&buffer.spans()).remaining(),
                "a packet outgrew its buffer"
            );
            assert!(
                buffer.pieces.iter().all(|piece| piece[piece.len() - 1].get() == POISON),
                "a span was overrun"
            );
            self.lower_credit(&buffer);
            buffer.filled_bytes = length as usize;
            queue.filled.push_back(buffer);
            self.pushed = true;
        }
    }

    fn notify(&mut self, _: &mut dyn FnMut(BorrowedFd<'_>)) {
        let mut outgoing = self.outgoing.borrow_mut();
        outgoing.woken |= std::mem::take(&mut self.pushed) && outgoing.reader_asks_for_signal;
        outgoing.woken |= std::mem::take(&mut self.released) && self.incoming.borrow().writer_asks_for_signal;
    }

    fn arm(&mut self, wants_empty: bool) {
        self.incoming.borrow_mut().reader_asks_for_signal = true;
        self.outgoing.borrow_mut().writer_asks_for_signal = wants_empty;
    }

    fn disarm(&mut self) {
        self.incoming.borrow_mut().reader_asks_for_signal = false;
        self.outgoing.borrow_mut().writer_asks_for_signal = false;
    }
}
