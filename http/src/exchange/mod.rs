//! One request and its answer, on their way between a client and an app.
//!
//! In each direction the carrier asks what comes next. A *run* of payload it passes on unseen, and reports. Anything
//! else it shows us, as a private copy, and sends what we make of that instead.

mod request;
mod response;

pub(crate) use self::request::Passage;
use crate::admit::Verdict;
use crate::answer::{Answer, Manner};
use crate::body::{Body, Piece};
use crate::field::Name;
use crate::head;
use crate::limits::MAX_HEAD_BYTES;
use crate::record::Record;
use crate::refusal::Refusal;
use crate::site::Place;
use crate::view::View;

/// A chunk up to this long costs less to copy than to pass on by itself.
const SHORT_CHUNK_BYTES: u64 = 256;

/// How much to read at a client's chunk line, after a long chunk and otherwise.
const LINE_READ_BYTES: usize = 32;
const READ_BYTES: usize = 4 << 10;

/// What to do with the client's next bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Nothing,
    /// Pass up to this many on.
    Run(u64),
    /// Show us up to this many.
    Copy(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The answer has not begun, or is whole while the request goes on.
    Waiting,
    Answering,
    /// The connection has left HTTP.
    Raw,
    /// Both messages are whole, or one is broken.
    Over {
        app_is_reusable: bool,
    },
}

/// What becomes of the client's connection.
pub enum Ending {
    /// It goes on, with these bytes.
    Continue(Vec<u8>),
    /// It is closed after the last byte. If the answer was cut, its framing shows that.
    Close,
    /// The answer was cut, and only a reset can show that.
    Reset,
    /// It has had no answer, and gets this one.
    Answer(Box<Answer>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Head,
    Body,
    Raw,
}

pub struct Exchange {
    place: Place,
    view: View,
    manner: Manner,
    knows_ports: bool,
    cookie: Option<String>,
    record: Option<Box<Record>>,
    fault: Option<Box<Refusal>>,

    request: Body,
    /// Bytes for the app, and how many of them have gone. They are kept while the request may be sent again.
    outgoing: Vec<u8>,
    sent: usize,
    is_replayable: bool,
    /// What the client has sent after the request.
    following: Vec<u8>,
    upgrades: bool,
    awaits_continue: bool,
    read_bytes: usize,
    /// Once the answer is whole, the rest of the request is of no use.
    drops_request: bool,

    stage: Stage,
    /// The start of a head.
    head: Vec<u8>,
    response: Body,
    unchunks: bool,
    app_keeps_alive: bool,
    /// Nothing has happened that could leave stray bytes on the app's connection.
    is_reusable: bool,
}

impl Exchange {
    pub(crate) fn new(place: Place, passage: Passage<'_>, body: Body, manner: Manner) -> Self {
        let request = passage.gate.request;
        Self {
            place,
            manner,
            outgoing: passage.head(),
            sent: 0,
            is_replayable: request.is_idempotent(),
            following: Vec::new(),
            upgrades: request.upgrades(),
            awaits_continue: request.fields.lists(Name::Expect, "100-continue"),
            read_bytes: READ_BYTES,
            drops_request: false,
            // Many apps never read such a request's body, and would take it for another visitor's request.
            is_reusable: body.is_done() || !request.is_safe(),
            request: body,
            view: passage.view,
            knows_ports: passage.knows_ports,
            cookie: passage.cookie,
            record: None,
            fault: None,
            stage: Stage::Head,
            head: Vec::new(),
            response: Body::of_length(0),
            unchunks: false,
            app_keeps_alive: false,
        }
    }

    /// Takes the bytes that came with the head.
    pub(crate) fn begin(mut self: Box<Self>, bytes: &[u8], record: Option<Box<Record>>) -> Verdict {
        self.record = record;
        self.read_request(bytes);
        self.is_replayable &= self.request.is_done();
        match self.fault.take() {
            Some(fault) => Verdict::Answer(self.refuse(*fault)),
            None => Verdict::Pass(self),
        }
    }

    pub fn place(&self) -> Place {
        self.place
    }

    pub fn port(&self) -> u16 {
        self.view.port
    }

    /// Whether the visitor may be told which other ports listen.
    pub fn knows_ports(&self) -> bool {
        self.knows_ports
    }

    /// The bytes that must go to the app before any run: at first, the head.
    pub fn outgoing(&self) -> &[u8] {
        &self.outgoing[self.sent..]
    }

    pub fn consume_outgoing(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.sent == self.outgoing.len() && !self.is_replayable {
            (self.outgoing, self.sent) = (Vec::new(), 0);
        }
    }

    /// Whether it may be sent again: it is idempotent, we have all of it, and the app has not said a byte.
    pub fn is_replayable(&self) -> bool {
        self.is_replayable
    }

    pub fn rewind(&mut self) {
        assert!(self.is_replayable);
        self.sent = 0;
    }

    pub fn request_want(&self) -> Want {
        match self.request.run() {
            _ if !self.outgoing().is_empty() || !self.following.is_empty() || self.fault.is_some() => {
                Want::Nothing
            }
            // After the request, reading on is how we learn that the client has left.
            0 => Want::Copy(self.read_bytes),
            run => Want::Run(run),
        }
    }

    pub fn pass_request(&mut self, bytes: usize) {
        self.request.pass(bytes);
        self.awaits_continue = false;
        self.read_bytes = if bytes >= READ_BYTES { LINE_READ_BYTES } else { READ_BYTES };
        self.record.iter_mut().for_each(|record| record.request_bytes += bytes as u64);
    }

    pub fn read_request(&mut self, bytes: &[u8]) {
        let mut payload_bytes = 0;
        let outcome = self.request.feed(bytes, |piece| match piece {
            Piece::Data(data) => {
                self.outgoing.extend_from_slice(data);
                payload_bytes += data.len() as u64;
            }
            // Some apps mix trailers into the head, where the client could not have put these.
            Piece::Trailer { name, .. } if Name::of(name) != Name::Other => {}
            Piece::Trailer { line, .. } | Piece::Framing(line) => self.outgoing.extend_from_slice(line),
        });
        self.read_bytes = READ_BYTES;
        self.record.iter_mut().for_each(|record| record.request_bytes += payload_bytes);
        match outcome.map(|taken| &bytes[taken..]) {
            Ok(rest) if self.upgrades => self.following.extend_from_slice(rest),
            Ok(rest) => self.following.extend_from_slice(&rest[head::blank_bytes(rest)..]),
            Err(fault) => self.fault = Some(Box::new(Refusal::malformed(fault.0))),
        }
    }

    /// How many of the app's next bytes may be passed on unseen.
    pub fn response_run(&self) -> u64 {
        if self.fault.is_some() { 0 } else { self.response.run() }
    }

    pub fn pass_response(&mut self, bytes: usize) {
        self.response.pass(bytes);
        self.record.iter_mut().for_each(|record| record.response_bytes += bytes as u64);
    }

    /// Takes the app's next bytes, up to the start of a run, and says how many. What the client gets for them is
    /// appended to `output`.
    pub fn read_response(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        if std::mem::take(&mut self.is_replayable) {
            self.consume_outgoing(0);
        }
        let outcome = match self.stage {
            _ if self.fault.is_some() => Ok(bytes.len()),
            Stage::Head => self.read_head(bytes, output),
            _ if self.response.is_done() => {
                self.is_reusable = false;
                Ok(bytes.len())
            }
            _ => self.read_chunks(bytes, output),
        };
        outcome.unwrap_or_else(|fault| {
            self.fault = Some(Box::new(fault));
            bytes.len()
        })
    }

    fn read_head(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> Result<usize, Refusal> {
        let seen = self.head.len();
        if let Some(end) = head::find_end(bytes, 0).filter(|&end| seen == 0 && end <= MAX_HEAD_BYTES) {
            return self.on_head(&bytes[..end], output).map(|()| end);
        }
        self.head.extend_from_slice(bytes);
        match head::find_end(&self.head, seen) {
            Some(end @ ..=MAX_HEAD_BYTES) => {
                let head = std::mem::take(&mut self.head);
                self.on_head(&head[..end], output).map(|()| end - seen)
            }
            _ if self.head.len() >= MAX_HEAD_BYTES => Err(Refusal::bad_answer("its head is over 64 KiB")),
            // Another protocol's greeting may never be followed by an empty line.
            _ if self.head.iter().zip(b"HTTP/").any(|(one, other)| one != other) => {
                Err(Refusal::bad_answer("it is not HTTP/1.1"))
            }
            _ => Ok(bytes.len()),
        }
    }

    fn read_chunks(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> Result<usize, Refusal> {
        let mut payload_bytes = 0;
        let outcome = self.response.feed_short_runs(bytes, SHORT_CHUNK_BYTES, |piece| match piece {
            Piece::Data(data) => {
                output.extend_from_slice(data);
                payload_bytes += data.len() as u64;
            }
            _ if self.unchunks => {}
            Piece::Trailer { name, .. } if !Name::of(name).may_be_hop() => {}
            Piece::Trailer { line, .. } | Piece::Framing(line) => output.extend_from_slice(line),
        });
        self.record.iter_mut().for_each(|record| record.response_bytes += payload_bytes);
        outcome.map_err(|fault| Refusal::bad_answer(fault.0))
    }

    pub fn progress(&self) -> Progress {
        let is_sent = self.request.is_done() && self.outgoing().is_empty();
        match self.stage {
            _ if self.fault.is_some() => Progress::Over { app_is_reusable: false },
            Stage::Raw => Progress::Raw,
            Stage::Head => Progress::Waiting,
            Stage::Body if !self.response.is_done() => Progress::Answering,
            Stage::Body if is_sent || self.drops_request => {
                Progress::Over { app_is_reusable: is_sent && self.is_reusable && self.app_keeps_alive }
            }
            Stage::Body => Progress::Waiting,
        }
    }

    /// Ends it, when it is over or the app's connection is. If there has been no answer, `excuse` says why.
    pub fn end(mut self: Box<Self>, excuse: impl FnOnce() -> Refusal) -> (Ending, Option<Box<Record>>) {
        if self.stage == Stage::Head {
            let refusal = self.fault.take().map_or_else(excuse, |fault| *fault);
            return (Ending::Answer(self.refuse(refusal)), None);
        }
        let is_whole = self.response.is_done() || self.response.is_until_close() && self.fault.is_none();
        let ending = match is_whole {
            true if self.manner.keeps_alive && self.request.is_done() => Ending::Continue(self.following),
            false if self.unchunks || self.response.is_until_close() => Ending::Reset,
            _ => Ending::Close,
        };
        self.record.iter_mut().for_each(|record| record.error = (!is_whole).then_some("cut"));
        (ending, self.record)
    }

    /// Ends it, when the client's connection has ended. Returns its record.
    pub fn abandon(self: Box<Self>) -> Option<Box<Record>> {
        let is_cut = self.stage == Stage::Head || self.stage == Stage::Body && !self.response.is_done();
        self.record.map(|record| Box::new(Record { error: is_cut.then_some("cut"), ..*record }))
    }

    /// Our own answer, in place of the app's.
    pub fn refuse(mut self: Box<Self>, refusal: Refusal) -> Box<Answer> {
        self.manner.keeps_alive &= self.request.is_done() && (!self.upgrades || self.following.is_empty());
        let mut answer = Answer::refuse(refusal, self.manner).recorded(self.record);
        answer.fields.extend(self.cookie.map(|cookie| ("Set-Cookie", cookie)));
        answer.following = self.following;
        Box::new(answer)
    }
}
