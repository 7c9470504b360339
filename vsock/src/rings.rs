//! What an endpoint needs of its pair of virtqueues.

use std::os::fd::BorrowedFd;

use crate::span::Span;

/// One side's view of the two virtqueues: buffers that the peer has filled, and empty ones to fill for it.
///
/// Rings that are stopped or broken have no buffers. A buffer is at most [`MAX_SPANS`](crate::limits::MAX_SPANS)
/// spans, and an empty one has room for at least a packet header.
pub trait Rings {
    fn has_filled(&self) -> bool;

    /// Appends the spans of the peer's next packet, which are valid until `release_filled`.
    fn pop_filled(&mut self, spans: &mut Vec<Span>) -> bool;

    /// Hands back every buffer that `pop_filled` gave.
    fn release_filled(&mut self);

    fn has_empty(&self) -> bool;

    /// Appends the spans of the next empty buffer, which are valid until `push`.
    fn pop_empty(&mut self, spans: &mut Vec<Span>) -> bool;

    /// Sends the first buffers that `pop_empty` gave, in order and with these lengths, and puts the rest back.
    fn push(&mut self, lengths: &[u32]);

    /// Names each eventfd on which the peer has asked to hear of what was pushed or released.
    fn notify(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>));

    /// Asks the peer to signal its next packet and, with `wants_empty`, its next empty buffer. What came before
    /// is not signalled, so look again afterwards.
    fn arm(&mut self, wants_empty: bool);

    /// Tells the peer that we are awake and need no signal.
    fn disarm(&mut self);
}
