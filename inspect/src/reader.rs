//! What the readers of the client's bytes have in common. A connection has one reader at a time.

use ringway_http::{Manner, Refusal};

use crate::Spoken;
use crate::answers::Answers;

pub(crate) trait Reader {
    /// How many of the client's next bytes pass unseen. While there are any, nothing is held.
    fn run(&self) -> u64 {
        0
    }

    fn pass(&mut self, _bytes: usize) {}

    /// Takes from the front of `input`: at least one byte, unless it says to do something other than go on.
    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next;

    /// Acts on what the server has said. It is called before each `read` and `release`.
    fn review(&mut self, _context: &mut Context<'_>) -> Next {
        Next::GoOn
    }

    /// Gives out what need wait no longer. Once the client has ended, nothing stays held.
    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next;

    fn holds_bytes(&self) -> bool;

    fn speaks(&self) -> Spoken {
        Spoken::Http
    }

    /// Of what it has yet to judge, held or gone.
    fn kept_bytes(&self) -> usize;

    /// How many of the server's next bytes it wants to see.
    fn wanted_from_server(&self) -> usize {
        0
    }

    fn read_from_server(&mut self, _bytes: &[u8]) {}
}

pub(crate) struct Context<'a> {
    /// For the server.
    pub(crate) output: &'a mut Vec<u8>,
    pub(crate) answers: &'a mut Answers,
    pub(crate) allows: &'a mut dyn FnMut(Spoken, &[u8]) -> bool,
}

pub(crate) enum Next {
    GoOn,
    /// What the next bytes mean depends on the answer to an upgrade.
    Wait,
    Become(Box<dyn Reader>),
    /// All else passes unseen. The reader has given out what it held.
    Raw,
    /// With these last words for the client.
    Cut(Vec<u8>),
}

impl Context<'_> {
    /// Cuts at a request that the server has not been given. The client learns why if no answer is owed to
    /// it.
    pub(crate) fn refuse(&self, refusal: Refusal, method: &[u8]) -> Next {
        let manner = Manner { is_head: method == b"HEAD", ..Manner::default() };
        Next::Cut(if self.answers.owes_just(0) { written(refusal, manner) } else { Vec::new() })
    }

    /// Cuts inside a request's body. The client learns why if that request's answer is next, and has not
    /// begun.
    pub(crate) fn refuse_body(&self, cause: &'static str) -> Next {
        let answer = || written(Refusal::malformed(cause), Manner::default());
        Next::Cut(if self.answers.owes_just(1) { answer() } else { Vec::new() })
    }
}

fn written(refusal: Refusal, manner: Manner) -> Vec<u8> {
    let mut bytes = Vec::new();
    ringway_http::Answer::refuse(refusal, manner).write(&mut bytes);
    bytes
}

/// The start of something that is to be judged. Its first bytes may have gone, before it was clear what it
/// is.
#[derive(Default)]
pub(crate) struct Held {
    bytes: Vec<u8>,
    gone: usize,
}

impl Held {
    /// With those that have gone.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn holds_bytes(&self) -> bool {
        self.gone < self.bytes.len()
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Gives out what has not gone, and remembers it.
    pub(crate) fn let_go(&mut self, output: &mut Vec<u8>) {
        output.extend_from_slice(&self.bytes[self.gone..]);
        self.gone = self.bytes.len();
    }

    /// Gives out what has not gone, and starts anew.
    pub(crate) fn finish(&mut self, output: &mut Vec<u8>) {
        self.let_go(output);
        *self = Self::default();
    }
}

/// Takes `most` bytes from the front of `input`, or all that it has.
pub(crate) fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (front, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    front
}

/// Takes the rest of a line with its LF, or all that `input` has.
pub(crate) fn take_line<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    take(input, memchr::memchr(b'\n', input).map_or(usize::MAX, |end| end + 1))
}
