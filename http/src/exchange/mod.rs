//! One request and its answer, on their way between a client and an app.
//!
//! In each direction the carrier asks what comes next. A *run* of payload it passes on unseen, and reports. Anything
//! else it shows us, as a private copy, and sends what we make of that instead.

mod dialect;
mod from_app;
mod from_client;
mod request_head;
mod response_head;

use self::dialect::Dialect;
use self::from_client::READ_BYTES;
pub use self::from_client::Want;
pub(crate) use self::request_head::Passage;
use crate::admit::Verdict;
use crate::answer::{Answer, Manner};
use crate::body::Body;
use crate::field::Name;
use crate::record::Record;
use crate::refusal::Refusal;
use crate::site::Place;
use crate::view::View;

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
    dialect: Dialect,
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
            dialect: Dialect::of(request, passage.gate.client.caller),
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

    /// Has the answer's head, if that is yet to be written, say that the client's connection ends with it.
    pub fn make_last(&mut self) {
        self.manner.keeps_alive &= self.stage != Stage::Head;
    }

    /// Whether the request is unfinished, and the app has not begun its answer.
    pub fn awaits_body(&self) -> bool {
        self.stage == Stage::Head && self.head.is_empty() && !self.request.is_done()
    }

    /// What it holds of heads, and of what came with them.
    pub fn kept_bytes(&self) -> usize {
        self.outgoing.len() + self.following.len() + self.head.len()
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
