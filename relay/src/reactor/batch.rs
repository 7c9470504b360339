//! Receives or sends that go to the kernel together.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use ringway_vsock::Span;
use rustix::io::Errno;

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Receive,
    Send,
}

pub(crate) struct Transfer<T> {
    pub(crate) tag: T,
    pub(super) socket: RawFd,
    /// Its part of [`Batch::spans`].
    pub(crate) spans: Range<usize>,
    pub(crate) result: Result<usize, Errno>,
    /// After a receive: the socket has more bytes, or its end, to give.
    pub(crate) has_more: bool,
}

pub(crate) struct Batch<T> {
    pub(crate) spans: Vec<Span>,
    pub(crate) transfers: Vec<Transfer<T>>,
}

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { spans: Vec::new(), transfers: Vec::new() }
    }
}

impl<T> Batch<T> {
    /// Adds a transfer of the spans from `first_span` on. The socket must stay open until the batch has run.
    pub(crate) fn push(&mut self, tag: T, socket: BorrowedFd<'_>, first_span: usize) {
        let (socket, spans) = (socket.as_raw_fd(), first_span..self.spans.len());
        self.transfers.push(Transfer { tag, socket, spans, result: Err(Errno::AGAIN), has_more: false });
    }

    pub(crate) fn clear(&mut self) {
        self.spans.clear();
        self.transfers.clear();
    }
}
