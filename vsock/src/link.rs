//! What carries tunnels between proxy and agent: vsock connections, on our own rings or through a kernel.

use std::io;
use std::os::fd::BorrowedFd;

use crate::span::Span;

/// Names one connection of a link. A link never uses a name twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Channel(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The peer took our `connect`.
    Connected(Channel),
    /// The peer connected to us.
    Accepted(Channel),
    /// The spans hold this channel's next bytes.
    Data(Channel),
    /// The peer will send no more on this channel.
    Ended(Channel),
    /// The channel is gone: closed, reset or refused. It may be one that went before it was announced.
    Closed(Channel),
    /// A claim that failed may now succeed.
    Room,
}

/// How much room a claim asks for, in bytes. Room comes in whole buffers.
#[derive(Clone, Copy, Debug)]
pub struct Need {
    /// Less than this is of no use. At least 1.
    pub least: usize,
    /// Take no further buffer once there is this much. At least `least`.
    pub enough: usize,
    /// Never more than this. At least `least`.
    pub most: usize,
}

/// A set of byte streams whose buffers are lent out, so that nothing need be copied.
///
/// A loan is short. Between `receive` and `release`, and between `claim` and `commit`, the borrower does not
/// wait for anything; it does not touch the spans afterwards; and it claims for one channel at a time, making no
/// other call before the commit.
pub trait Link {
    /// Dials the peer. `Connected` or `Closed` follows.
    fn connect(&mut self) -> io::Result<Channel>;

    /// Closes a channel, after what was committed to it. Nothing more arrives for it.
    fn close(&mut self, channel: Channel);

    /// Whether `receive` may have something.
    fn has_arrival(&self) -> bool;

    /// The next arrival. For `Data` it replaces the contents of `spans`. `None` may also mean that it is time to
    /// release.
    fn receive(&mut self, spans: &mut Vec<Span>) -> Option<Arrival>;

    /// Ends the loan of everything received.
    fn release(&mut self);

    /// Appends spans to write into, and returns their total length. After 0, wait for `Arrival::Room`.
    fn claim(&mut self, channel: Channel, need: Need, spans: &mut Vec<Span>) -> usize;

    /// Ends the loan of every claim, and sends the first `used[n]` bytes of the nth successful one. It must
    /// follow even if every claim failed.
    fn commit(&mut self, channel: Channel, used: &[usize]);

    /// Sends whatever else is due, and names each eventfd that must be signalled for the peer to notice.
    fn publish(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>));

    /// Prepares for sleep: from now on an arrival wakes the link's owner. Check `has_arrival` afterwards.
    fn arm(&mut self);

    /// Spares the peer the cost of waking us.
    fn disarm(&mut self);

    /// The most that the peer should give its kernel in one write, if the device between us needs a limit.
    fn peer_write_limit(&self) -> Option<u32> {
        None
    }

    /// Keeps to the peer's [`peer_write_limit`](Self::peer_write_limit).
    fn limit_writes(&mut self, _bytes: Option<u32>) {}
}
