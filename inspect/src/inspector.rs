//! One connection: its reader, the client's bytes that wait for an answer, and the bytes for the client.

use crate::answers::{Answers, Heard};
use crate::budget::{Budget, Share};
use crate::egress::Requests;
use crate::host_port::{Guard, Rewriter};
use crate::limits::MAX_WAITING_BYTES;
use crate::reader::{Context, Next, Reader, take};
use crate::{Judge, Want};

pub struct Inspector {
    state: State,
    answers: Answers,
    /// A host port has none.
    judge: Option<Box<dyn Judge>>,
    /// The client's bytes go out as they come, and what the reader makes of them is dropped.
    is_watching: bool,
    /// A server that does not speak HTTP is cut.
    needs_http: bool,
    /// Client bytes behind an unanswered upgrade, which no reader has seen.
    waiting: Vec<u8>,
    /// No upgrade will be answered, so nothing waits for that.
    server_has_ended: bool,
    for_client: Vec<u8>,
    sent_bytes: usize,
    share: Option<Share>,
}

enum State {
    Reading(Box<dyn Reader>),
    Raw,
    Cut { is_explained: bool },
}

impl Inspector {
    /// `identity` is the sandbox's id, if the server is to be told it.
    pub fn host_port(port: u16, identity: Option<&str>) -> Self {
        let reader: Box<dyn Reader> = match identity {
            Some(id) => Box::new(Guard::new(port, id)),
            None => Box::new(Rewriter::new(port)),
        };
        Self { needs_http: identity.is_some(), ..Self::new(reader, None) }
    }

    pub fn egress(judge: Box<dyn Judge>) -> Self {
        Self::new(Box::<Requests>::default(), Some(judge))
    }

    /// For egress that may speak any name for now. It holds no head or hello back, but still asks about each before
    /// its last byte goes out, since the rules may change.
    pub fn watching(judge: Box<dyn Judge>) -> Self {
        Self { is_watching: true, ..Self::egress(judge) }
    }

    fn new(reader: Box<dyn Reader>, judge: Option<Box<dyn Judge>>) -> Self {
        Self {
            state: State::Reading(reader),
            answers: Answers::default(),
            judge,
            is_watching: false,
            needs_http: false,
            waiting: Vec::new(),
            server_has_ended: false,
            for_client: Vec::new(),
            sent_bytes: 0,
            share: None,
        }
    }

    /// Has the connection cut if it keeps a large head or hello while the others have used up `budget`.
    pub fn sharing(self, budget: &Budget) -> Self {
        Self { share: Some(Share::of(budget)), ..self }
    }

    /// How many of the client's next bytes pass unseen.
    pub fn client_run(&self) -> u64 {
        match &self.state {
            _ if !self.waiting.is_empty() => 0,
            State::Reading(reader) => reader.run(),
            State::Raw => u64::MAX,
            State::Cut { .. } => 0,
        }
    }

    pub fn pass_from_client(&mut self, bytes: usize) {
        if let State::Reading(reader) = &mut self.state {
            reader.pass(bytes);
        }
    }

    /// Takes at least one of `bytes`, and says how many. What the server gets is appended to `output`.
    pub fn read_from_client(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        let mut rest = bytes;
        if self.waiting.is_empty() && self.read(&mut rest, output) {
            return bytes.len() - rest.len();
        }
        self.waiting.extend_from_slice(rest);
        self.read_waiting(output);
        bytes.len()
    }

    /// Appends to `output` whatever need wait no longer. Call it after each batch of the client's bytes, and
    /// after the server's.
    pub fn release(&mut self, client_has_ended: bool, output: &mut Vec<u8>) {
        self.read_waiting(output);
        if self.waiting.is_empty() {
            self.step(output, |reader, context| reader.review(context));
            self.step(output, |reader, context| reader.release(client_has_ended, context));
        }
        let in_reader = if let State::Reading(reader) = &self.state { reader.kept_bytes() } else { 0 };
        let kept_bytes = in_reader + self.waiting.len() + self.answers.kept_bytes();
        if self.share.as_mut().is_some_and(|share| !share.resize(kept_bytes)) {
            self.give_up(&[]);
            self.read_waiting(output);
        }
    }

    /// Whether a later [`release`](Self::release) may give more. The client's FIN must wait behind that.
    pub fn holds_bytes(&self) -> bool {
        let in_reader = matches!(&self.state, State::Reading(reader) if reader.holds_bytes());
        !self.waiting.is_empty() || in_reader && !self.is_watching
    }

    pub fn server_want(&self) -> Want {
        match &self.state {
            _ if !self.for_client.is_empty() => Want::Nothing,
            State::Reading(reader) => match reader.wanted_from_server() {
                0 => self.answers.want(),
                bytes => Want::Copy(bytes),
            },
            State::Raw => Want::Run(u64::MAX),
            State::Cut { .. } => Want::Nothing,
        }
    }

    pub fn pass_from_server(&mut self, bytes: usize) {
        self.answers.pass(bytes);
    }

    pub fn read_from_server(&mut self, bytes: &[u8]) {
        if let State::Reading(reader) = &mut self.state {
            reader.read_from_server(bytes);
            self.answers.read(bytes);
            if self.needs_http && self.answers.heard() == Heard::AnotherProtocol {
                self.cut(&[]);
            }
        }
        if !self.is_cut() {
            self.for_client.extend_from_slice(bytes);
        }
    }

    /// Notes the server's FIN, after which no upgrade will be answered. Call [`release`](Self::release) next.
    pub fn end_from_server(&mut self) {
        self.server_has_ended = true;
        self.answers.stop_waiting();
    }

    /// These go to the client before any more of the server's.
    pub fn for_client(&self) -> &[u8] {
        &self.for_client[self.sent_bytes..]
    }

    pub fn consume_for_client(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        if self.sent_bytes == self.for_client.len() {
            (self.for_client, self.sent_bytes) = (Vec::new(), 0);
        }
    }

    /// Nothing more passes. Once [`for_client`](Self::for_client) has been sent, both sides are to be closed.
    pub fn is_cut(&self) -> bool {
        matches!(self.state, State::Cut { .. })
    }

    /// Whether the client's last bytes are a whole error or alert of ours, which a clean end may follow.
    pub fn has_explained_cut(&self) -> bool {
        matches!(self.state, State::Cut { is_explained: true })
    }

    /// Takes at least one byte of `input`, and then more up to the start of a run. False if the rest must
    /// wait.
    fn read(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> bool {
        let shown_bytes = input.len();
        while !input.is_empty() {
            if !self.step(output, |reader, context| reader.review(context)) {
                return false;
            }
            match self.client_run() {
                _ if self.is_cut() => *input = &[],
                0 => {
                    let start = *input;
                    self.step(output, |reader, context| reader.read(input, context));
                    if self.is_watching && !self.is_cut() {
                        output.extend_from_slice(&start[..start.len() - input.len()]);
                    }
                }
                _ if input.len() < shown_bytes => break,
                run => {
                    let bytes = take(input, usize::try_from(run).unwrap_or(usize::MAX));
                    output.extend_from_slice(bytes);
                    self.pass_from_client(bytes.len());
                }
            }
        }
        true
    }

    fn read_waiting(&mut self, output: &mut Vec<u8>) {
        let mut waiting = std::mem::take(&mut self.waiting);
        let mut rest = &waiting[..];
        while !rest.is_empty() {
            if !self.read(&mut rest, output) {
                if rest.len() <= MAX_WAITING_BYTES && !self.server_has_ended {
                    waiting.drain(..waiting.len() - rest.len());
                    self.waiting = waiting;
                    return;
                }
                self.answers.stop_waiting();
            }
        }
    }

    /// Lets the reader act, if there is one, and does as it says. False if that is to wait.
    fn step(
        &mut self,
        output: &mut Vec<u8>,
        act: impl FnOnce(&mut dyn Reader, &mut Context<'_>) -> Next,
    ) -> bool {
        let State::Reading(reader) = &mut self.state else { return true };
        let (start, mut is_denied) = (output.len(), false);
        let allows = &mut |spoken, name: &[u8]| {
            is_denied |= self.judge.as_mut().is_some_and(|judge| !judge.allows(spoken, name));
            !is_denied
        };
        let next = act(&mut **reader, &mut Context { output, answers: &mut self.answers, allows });
        if self.is_watching {
            output.truncate(start);
        }
        match next {
            Next::GoOn => {}
            Next::Wait => return false,
            Next::Become(next) => *reader = next,
            Next::Raw => self.turn_raw(),
            Next::Cut(last_words) if is_denied => self.cut(&last_words),
            Next::Cut(last_words) => self.give_up(&last_words),
        }
        true
    }

    /// At what cannot be read.
    fn give_up(&mut self, last_words: &[u8]) {
        let may_pass = match (&mut self.judge, &self.state) {
            (Some(judge), State::Reading(reader)) => judge.allows_unreadable(reader.speaks()),
            _ => false,
        };
        if may_pass && self.is_watching { self.turn_raw() } else { self.cut(last_words) }
    }

    fn turn_raw(&mut self) {
        self.state = State::Raw;
        self.answers.stop();
    }

    fn cut(&mut self, last_words: &[u8]) {
        (self.state, self.waiting) = (State::Cut { is_explained: !last_words.is_empty() }, Vec::new());
        self.answers.stop();
        self.for_client.extend_from_slice(last_words);
    }
}
