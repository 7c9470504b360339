//! What a connection remembers of one stream.

use crate::limits::BASE_WINDOW_BYTES;

/// A stream's number on its connection. It is never used twice there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamId(pub(crate) u32);

pub(crate) struct Stream<T> {
    /// Set when the stream is opened or accepted. The caller hears nothing of a stream without one.
    pub(crate) tag: Option<T>,
    /// The send window less the peer's initial window, so that a change of that setting touches no stream.
    pub(crate) send_balance: i64,
    pub(crate) receive_window: u32,
    /// The server has sent its final head.
    pub(crate) answered: bool,
    pub(crate) sent_end: bool,
    pub(crate) received_end: bool,
}

impl<T> Stream<T> {
    pub(crate) fn new(tag: Option<T>) -> Self {
        Self {
            tag,
            send_balance: 0,
            receive_window: BASE_WINDOW_BYTES as u32,
            answered: false,
            sent_end: false,
            received_end: false,
        }
    }
}
