//! The start of a connection, and every HTTP/1.x request of one that turns out to be HTTP.

use ringway_http::limits::MAX_QUOTED_BYTES;
use ringway_http::{Body, Refusal};

use super::frames::{self, Frames};
use super::loose::Loose;
use super::records::{self, Records};
use super::sniff::{Sniffed, Sniffer, after_scheme, is_space, is_target, words};
use crate::Spoken;
use crate::answers::{Answers, Asked, Heard};
use crate::framing::pass_checked;
use crate::head::{Head, gather, steers};
use crate::limits::{MAX_HEAD_BYTES, MAX_NAMES};
use crate::reader::{Context, Held, Next, Reader, take};

pub(crate) struct Requests {
    sniffer: Sniffer,
    head: Held,
    is_request: bool,
    /// Of the last request. The next head starts when it is done.
    body: Body,
    /// A trailer would have changed where the request goes.
    has_bad_trailer: bool,
}

impl Default for Requests {
    fn default() -> Self {
        let (sniffer, head) = Default::default();
        Self { sniffer, head, is_request: false, body: Body::of_length(0), has_bad_trailer: false }
    }
}

impl Requests {
    fn read_start(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        if self.head.bytes().is_empty() {
            // Servers skip any number of empty lines.
            let blank = take(input, input.iter().take_while(|&&byte| is_space(byte)).count());
            context.output.extend_from_slice(blank);
            if input.first().is_some_and(|&byte| records::is_type(byte)) && !is_http(context.answers) {
                context.answers.stop();
                return Next::Become(Box::<Records>::default());
            }
        }
        let part = &input[..input.len().min(MAX_HEAD_BYTES - self.head.bytes().len())];
        let mut rest = part;
        let sniffed = self.sniffer.read(&mut rest);
        self.head.push(take(input, part.len() - rest.len()));
        match sniffed {
            Sniffed::Request => self.is_request = true,
            Sniffed::Unclear if self.head.bytes().len() < MAX_HEAD_BYTES => {}
            Sniffed::Unclear if self.may_be_long_request() => {
                return context.refuse(Refusal::head_too_large(), b"");
            }
            Sniffed::Line => return self.on_line_without_version(context),
            Sniffed::Unclear | Sniffed::Other => return self.on_another_protocol(context),
        }
        Next::GoOn
    }

    /// Whether a line that is too long to read has a target, or nothing but spaces where that would be.
    fn may_be_long_request(&self) -> bool {
        let line = self.head.bytes();
        match words(line).nth(1) {
            Some(target) => is_target(target),
            None => line.last().is_some_and(|&byte| is_space(byte)),
        }
    }

    /// An HTTP/0.9 request is that one line, and its target can name a site.
    fn on_line_without_version(&mut self, context: &mut Context<'_>) -> Next {
        let (method, target) = match words(self.head.bytes()).take(2).collect::<Vec<_>>()[..] {
            [method, target] if !method.iter().any(u8::is_ascii_lowercase) && is_target(target) => {
                (method, target)
            }
            _ => return self.on_another_protocol(context),
        };
        let named = if method == b"GET" { authority(method, target) } else { Ok(None) };
        if let Err(refusal) = named.and_then(|name| ask(name.as_slice(), context)) {
            return context.refuse(refusal, b"");
        }
        match self.on_another_protocol(context) {
            Next::Raw => {
                context.answers.stop();
                Next::Become(Box::<Loose>::default())
            }
            next => next,
        }
    }

    fn on_another_protocol(&mut self, context: &mut Context<'_>) -> Next {
        if is_http(context.answers) {
            return context.refuse(Refusal::malformed("what follows a request is not a request"), b"");
        }
        self.head.finish(context.output);
        Next::Raw
    }

    fn on_head(&mut self, context: &mut Context<'_>) -> Next {
        if self.head.bytes() == frames::PREFACE_HEAD {
            self.head.finish(context.output);
            context.answers.stop();
            return Next::Become(Box::<Frames>::default());
        }
        match judge(self.head.bytes(), context) {
            Ok((asked, body)) => {
                self.head.finish(context.output);
                context.answers.expect(asked);
                *self = Self { body, ..Self::default() };
                Next::GoOn
            }
            Err(refusal) => context.refuse(refusal, words(self.head.bytes()).next().unwrap_or_default()),
        }
    }

    fn read_body(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        let start = context.output.len();
        let next = pass_checked(&mut self.body, input, context, |name| {
            self.has_bad_trailer |= steers(name);
            true
        });
        if !self.has_bad_trailer {
            return next;
        }
        context.output.truncate(start);
        context.refuse_body("a trailer is Host, Content-Length or Transfer-Encoding")
    }
}

impl Reader for Requests {
    fn run(&self) -> u64 {
        self.body.run()
    }

    fn pass(&mut self, bytes: usize) {
        self.body.pass(bytes);
    }

    fn review(&mut self, context: &mut Context<'_>) -> Next {
        match context.answers.heard() {
            _ if !self.body.is_done() => {}
            // What follows is like a new connection. It may well be TLS or HTTP/2.
            Heard::Switch { .. } => *context.answers = Answers::default(),
            _ if context.answers.awaits_switch() => return Next::Wait,
            _ => {}
        }
        Next::GoOn
    }

    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        if !self.body.is_done() {
            return self.read_body(input, context);
        } else if !self.is_request {
            return self.read_start(input, context);
        }
        match gather(&mut self.head, input) {
            Ok(true) => self.on_head(context),
            Ok(false) => Next::GoOn,
            Err(refusal) => context.refuse(refusal, b""),
        }
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        match (client_has_ended, self.is_request) {
            _ if self.head.bytes().is_empty() => {}
            // Some servers act on a head that the connection's end has cut short.
            (true, true) => return self.on_head(context),
            (true, false) => return self.on_line_without_version(context),
            (false, false) if !is_http(context.answers) => self.head.let_go(context.output),
            (false, _) => {}
        }
        Next::GoOn
    }

    fn kept_bytes(&self) -> usize {
        self.head.bytes().len()
    }

    fn holds_bytes(&self) -> bool {
        self.head.holds_bytes()
    }
}

/// Whether nothing but requests may follow. Other bytes might be a body to the server, with a request behind
/// it.
fn is_http(answers: &Answers) -> bool {
    answers.has_been_asked() && answers.heard() != Heard::AnotherProtocol
}

fn judge(bytes: &[u8], context: &mut Context<'_>) -> Result<(Asked, Body), Refusal> {
    let head = Head::parse(bytes)?;
    let words: Vec<_> = words(head.request_line).take(4).collect();
    let (method, in_target) = match words[..] {
        [method, target, _] | [method, target @ [b'/', ..], ..] => (method, authority(method, target)?),
        _ => return Err(Refusal::malformed("the request line is not a method, a target and a version")),
    };
    let names: Vec<_> = in_target.into_iter().chain(head.values("host")).collect();
    if names.len() > MAX_NAMES {
        return Err(Refusal::malformed("the request has too many Host fields"));
    }
    ask(&names, context)?;
    let mut asked = Asked::by(method);
    asked.upgrades = head.values("upgrade").next().is_some();
    Ok((asked, head.body()?))
}

/// The site that a target names, if any (RFC 9112 §3.2).
fn authority<'a>(method: &[u8], target: &'a [u8]) -> Result<Option<&'a [u8]>, Refusal> {
    let front = |text: &'a [u8]| text.split(|byte| b"/?".contains(byte)).next().unwrap_or(text);
    let has_any = |text: &[u8], marks: &[u8]| text.iter().any(|byte| marks.contains(byte));
    // Parsers of URLs disagree on where the host is in `a@b`, `a\b`, `http:a` and `http:///a`.
    match after_scheme(target).map(front) {
        Some(authority) if !authority.is_empty() && !has_any(authority, b"@\\#") => Ok(Some(authority)),
        None if target.starts_with(b"/") => Ok(None),
        None if method.eq_ignore_ascii_case(b"CONNECT") && !has_any(target, b"@\\#/?") => Ok(Some(target)),
        None if !method.eq_ignore_ascii_case(b"CONNECT") && !has_any(front(target), b"@:") => Ok(None),
        _ => Err(Refusal::malformed("the target is not a path, or a URL with a plain host")),
    }
}

pub(super) fn ask(names: &[&[u8]], context: &mut Context<'_>) -> Result<(), Refusal> {
    let is_denied = |name: &&&[u8]| !name.is_empty() && !(context.allows)(Spoken::Http, name);
    let Some(name) = names.iter().find(is_denied) else { return Ok(()) };
    let name = name[..name.len().min(MAX_QUOTED_BYTES)].escape_ascii();
    Err(Refusal {
        status: 403,
        code: "forbidden",
        message: "this is not allowed",
        cause: format!("the sandbox's network policy does not allow \"{name}\"").into(),
        remediation: "Allow that name in the sandbox's policy, or with `ringway run --allow`.".into(),
        is_passing: false,
    })
}
