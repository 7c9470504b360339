//! Receives or sends that go to the kernel together.

use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use ringway_vsock::{Cursor, Span};
use rustix::io::Errno;

use super::Reactor;
use crate::conduit::Conduit;
use crate::pipe;

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Receive,
    Send,
}

pub(super) enum Target {
    Socket(RawFd),
    Pipe(pipe::Shared),
}

pub(crate) struct Transfer<T> {
    pub(crate) tag: T,
    pub(super) target: Target,
    /// Its part of [`Batch::spans`].
    pub(crate) spans: Range<usize>,
    pub(crate) result: Result<usize, Errno>,
    /// After a receive: the socket has more bytes, or its end, to give.
    pub(crate) has_more: bool,
}

pub(crate) struct Batch<T> {
    pub(crate) spans: Vec<Span>,
    pub(crate) transfers: Vec<Transfer<T>>,
    /// Private memory. It may move until the batch runs, so its spans are only filled in then.
    own: Vec<u8>,
    own_spans: Vec<(usize, Range<usize>)>,
}

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { spans: Vec::new(), transfers: Vec::new(), own: Vec::new(), own_spans: Vec::new() }
    }
}

impl<T> Batch<T> {
    /// Adds a transfer of the spans from `first_span` on. The conduit must stay open until the batch has run.
    pub(crate) fn push(&mut self, tag: T, conduit: &Conduit, first_span: usize) {
        let target = match conduit {
            Conduit::Socket(socket) => Target::Socket(socket.as_raw_fd()),
            Conduit::Pipe(pipe) => Target::Pipe(pipe.0.clone()),
        };
        let spans = first_span..self.spans.len();
        self.transfers.push(Transfer { tag, target, spans, result: Err(Errno::AGAIN), has_more: false });
    }

    /// Adds a span of private memory, and gives that to be filled.
    pub(crate) fn add_own_span(&mut self, bytes: usize) -> &mut [u8] {
        let start = self.own_spans.last().map_or(0, |(_, range)| range.end);
        if self.own.len() < start + bytes {
            self.own.resize(start + bytes, 0);
        }
        self.own_spans.push((self.spans.len(), start..start + bytes));
        self.spans.push(Span::EMPTY);
        &mut self.own[start..][..bytes]
    }

    /// Fills in the private spans, and runs the transfers of pipes.
    pub(super) fn prepare(&mut self, direction: Direction) {
        let own = self.own.as_mut_ptr();
        for (index, range) in &self.own_spans {
            // SAFETY: the range lies in `own`. Its span is used until the batch is cleared, and once a batch has run,
            // its user either reads `own` or uses the spans, and adds nothing.
            self.spans[*index] = unsafe { Span::new(own.add(range.start), range.len()) };
        }
        for transfer in &mut self.transfers {
            let Target::Pipe(pipe) = &transfer.target else { continue };
            let spans = &self.spans[transfer.spans.clone()];
            match direction {
                Direction::Receive => (transfer.result, transfer.has_more) = pipe.receive(spans),
                Direction::Send => {
                    let mut source = Cursor::new(spans);
                    transfer.result = pipe.send(source.remaining(), |most, to| source.append_to(most, to));
                }
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.spans.clear();
        self.transfers.clear();
        self.own_spans.clear();
    }

    /// Like [`clear`](Self::clear), and frees the private memory if there is more than `kept_bytes`.
    pub(crate) fn clear_and_trim(&mut self, kept_bytes: usize) {
        self.clear();
        if self.own.len() > kept_bytes {
            self.own = Vec::new();
        }
    }
}

/// Receives into private memory, all in one system call.
pub struct Reads<T>(Batch<T>);

impl<T> Default for Reads<T> {
    fn default() -> Self {
        Self(Batch::default())
    }
}

impl<T: Copy> Reads<T> {
    /// Asks for up to `most` bytes. The conduit must stay open until [`run`](Self::run).
    pub fn push(&mut self, tag: T, conduit: &Conduit, most: usize) {
        let first_span = self.0.spans.len();
        self.0.add_own_span(most);
        self.0.push(tag, conduit, first_span);
    }

    /// Gives `visit` each one's bytes, none at FIN, and whether there is more to read.
    pub fn run(
        &mut self,
        reactor: &mut Reactor,
        mut visit: impl FnMut(&mut Reactor, T, Result<&[u8], Errno>, bool),
    ) {
        reactor.transfer(Direction::Receive, &mut self.0);
        for (transfer, (_, range)) in self.0.transfers.iter().zip(&self.0.own_spans) {
            let bytes = transfer.result.map(|bytes| &self.0.own[range.start..][..bytes]);
            visit(reactor, transfer.tag, bytes, transfer.has_more);
        }
        self.0.clear();
    }
}
