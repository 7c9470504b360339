//! Lending a connection to a relay, for as long as a protocol says.
//!
//! The lender keeps its own watch on the connection, and gets the connection back whatever happens. In between,
//! payload takes the same path as a forward's, and a [`Filter`] is shown the rest.

use std::any::Any;

use crate::conduit::Conduit;
use crate::reactor::Token;
use crate::splice::Key;

/// What to do with the socket's next bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Nothing,
    /// Pass up to this many on, unseen.
    Run(u64),
    /// Show the filter up to this many.
    Copy(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// If the stream ends or fails, the socket is given back.
    Waiting,
    /// If the stream ends, the socket is given back. If it fails, the socket is reset.
    Answering,
    /// Ends and resets pass as on a forward.
    Raw,
    /// The socket is given back.
    Over { stream_is_reusable: bool },
}

/// A protocol that the relay does not know. It does no I/O, and sees only private copies. The defaults pass
/// everything on unseen.
pub trait Filter: Any {
    /// Bytes for the stream. While there are any, it wants nothing from the socket.
    fn outgoing(&self) -> &[u8] {
        &[]
    }

    fn consume_outgoing(&mut self, _bytes: usize) {}

    fn socket_want(&self) -> Want {
        Want::Run(u64::MAX)
    }

    fn pass_from_socket(&mut self, _bytes: usize) {}

    fn read_from_socket(&mut self, _bytes: &[u8]) {}

    /// How many of the stream's next bytes pass unseen.
    fn stream_run(&self) -> u64 {
        u64::MAX
    }

    fn pass_from_stream(&mut self, _bytes: usize) {}

    /// Takes at least one of `bytes`, and says how many. What the socket gets for them is appended to `output`.
    fn read_from_stream(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        output.extend_from_slice(bytes);
        bytes.len()
    }

    fn progress(&self) -> Progress {
        Progress::Raw
    }

    /// The memory that it holds for either side, unless it keeps to a budget of its own.
    fn kept_bytes(&self) -> usize {
        0
    }

    /// Notes, perhaps more than once, that the socket will give no more. This and all below concern only the filter
    /// of an [`Admission`](crate::Admission).
    fn end_from_socket(&mut self) {}

    /// Appends what it has kept from the socket and need keep no longer.
    fn release(&mut self, _stream_has_ended: bool, _output: &mut Vec<u8>) {}

    /// Whether it keeps bytes that the socket's FIN must wait for.
    fn holds_bytes(&self) -> bool {
        false
    }

    /// Whether both sides are to be reset, once its outgoing bytes have gone.
    fn is_cut(&self) -> bool {
        false
    }

    /// Whether those bytes end in a whole refusal, so that the stream gets FIN before its reset.
    fn has_explained_cut(&self) -> bool {
        false
    }
}

/// Whether a loan may have a stream that an earlier one has used. The app may be closing that at this moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Never,
    /// It cannot be tried again, so only if the app has shown that it keeps its connections.
    IfSafe,
    Always,
}

pub struct Loan {
    pub conduit: Conduit,
    /// Of the lender's watch, whose events it passes on.
    pub token: Token,
    pub filter: Box<dyn Filter>,
    /// There may be something to read, and an end after that, which the watch will not report again.
    pub is_readable: bool,
    pub has_hung_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoanId(pub(crate) Key);

/// Why a loan has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The filter said so.
    Over,
    /// There is no session.
    NoAgent,
    /// The tunnel has no stream to spare.
    NoStream,
    /// Nothing listens on the port.
    Refused,
    /// The stream ended or failed.
    Lost { was_reused: bool },
    /// The lender has [recalled](crate::Relay::recall_if) it.
    Recalled,
    /// The relay has shut down.
    Removed,
    /// The lender must close the connection.
    Close { resets: bool },
}
