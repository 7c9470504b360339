//! Rewrites `Host`, and holds back nothing else.
//!
//! A request line and all other fields go out as they come, so a protocol that only looks like HTTP is
//! neither altered nor delayed. This is a convenience and no guard: whatever stops being HTTP turns the
//! connection raw.

use crate::answers::{Asked, Heard};
use crate::framing::{Follower, Framing};
use crate::head::{has_control, is_folded, lines, split_field};
use crate::limits::{MAX_FIELD_BYTES, SHORT_CHUNK_BYTES};
use crate::reader::{Context, Next, Reader, take_line};
use crate::request_line::{Line, RequestLine};

pub(crate) struct Rewriter {
    host: String,
    stage: Stage,
    /// The server had not spoken when the first head ended.
    is_http: bool,
}

enum Stage {
    Line(RequestLine),
    Fields(Fields),
    Body(Follower),
}

#[derive(Default)]
struct Fields {
    asked: Asked,
    framing: Framing,
    has_host: bool,
    /// The last field is a `Host`, which a folded line would continue.
    is_in_host: bool,
    /// The start of this line.
    line: Vec<u8>,
    /// This line cannot be altered, so what has come of it has gone out.
    is_streaming: bool,
}

impl Rewriter {
    pub(crate) fn new(port: u16) -> Self {
        Self { host: format!("127.0.0.1:{port}"), stage: Stage::Line(RequestLine::default()), is_http: false }
    }

    fn turn_raw(&mut self, output: &mut Vec<u8>) -> Next {
        if let Stage::Fields(fields) = &mut self.stage {
            fields.stream(output);
        }
        Next::Raw
    }

    fn end_body_if_done(&mut self) {
        if matches!(&self.stage, Stage::Body(body) if body.is_done()) {
            self.stage = Stage::Line(RequestLine::default());
        }
    }
}

impl Reader for Rewriter {
    fn run(&self) -> u64 {
        if let Stage::Body(body) = &self.stage { body.run() } else { 0 }
    }

    fn pass(&mut self, bytes: usize) {
        if let Stage::Body(body) = &mut self.stage {
            body.pass(bytes);
            self.end_body_if_done();
        }
    }

    fn review(&mut self, context: &mut Context<'_>) -> Next {
        match context.answers.heard() {
            Heard::Switch { .. } => self.turn_raw(context.output),
            Heard::AnotherProtocol if !self.is_http => self.turn_raw(context.output),
            // Up to here the bytes are the same whether or not the upgrade is granted.
            _ if matches!(self.stage, Stage::Fields(_)) && context.answers.awaits_switch() => Next::Wait,
            _ => Next::GoOn,
        }
    }

    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        let start = *input;
        let is_http = match &mut self.stage {
            Stage::Line(line) => {
                let outcome = line.read(input);
                context.output.extend_from_slice(&start[..start.len() - input.len()]);
                if outcome == Line::Request {
                    self.stage =
                        Stage::Fields(Fields { asked: Asked::by(line.method()), ..Fields::default() });
                }
                outcome != Line::Other
            }
            Stage::Fields(fields) => match fields.read(take_line(input), &self.host, context.output) {
                Some(true) => {
                    self.is_http = true;
                    context.answers.expect(fields.asked);
                    let body = fields.framing.of_request();
                    body.map(|body| self.stage = Stage::Body(Follower::new(body))).is_some()
                }
                outcome => outcome.is_some(),
            },
            Stage::Body(body) => {
                let outcome = body.follow(input, SHORT_CHUNK_BYTES);
                context.output.extend_from_slice(&start[..start.len() - input.len()]);
                outcome.is_ok()
            }
        };
        self.end_body_if_done();
        if is_http { Next::GoOn } else { self.turn_raw(context.output) }
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        if client_has_ended { self.turn_raw(context.output) } else { Next::GoOn }
    }

    fn kept_bytes(&self) -> usize {
        if let Stage::Fields(fields) = &self.stage { fields.line.len() } else { 0 }
    }

    fn holds_bytes(&self) -> bool {
        matches!(&self.stage, Stage::Fields(fields) if !fields.is_streaming && !fields.line.is_empty())
    }
}

impl Fields {
    /// Takes a line or a part of one, and says whether the head has ended. `None` if it is not HTTP after
    /// all.
    fn read(&mut self, part: &[u8], host: &str, output: &mut Vec<u8>) -> Option<bool> {
        let (kept, excess) = part.split_at(part.len().min(MAX_FIELD_BYTES - self.line.len()));
        self.line.extend_from_slice(kept);
        if self.is_streaming {
            output.extend_from_slice(part);
        } else if !self.may_alter() || !excess.is_empty() {
            self.stream(output);
            output.extend_from_slice(excess);
        }
        if !part.ends_with(b"\n") {
            return Some(false);
        }
        let has_ended = self.on_line(host, output)?;
        self.line.clear();
        self.is_streaming = false;
        Some(has_ended)
    }

    fn may_alter(&self) -> bool {
        match self.line[..] {
            // A missing `Host` goes before the empty line.
            [b'\r'] | [b'\n'] | [b'\r', b'\n'] => !self.has_host,
            _ if is_folded(&self.line) => self.is_in_host,
            _ => self.line.iter().zip(b"host:").all(|(one, other)| one.eq_ignore_ascii_case(other)),
        }
    }

    fn stream(&mut self, output: &mut Vec<u8>) {
        if !std::mem::replace(&mut self.is_streaming, true) {
            output.extend_from_slice(&self.line);
        }
    }

    fn on_line(&mut self, host: &str, output: &mut Vec<u8>) -> Option<bool> {
        let text = lines(&self.line).next().unwrap_or_default();
        let ending = &self.line[text.len()..];
        if text.is_empty() {
            if !self.has_host {
                output.extend([b"Host: ", host.as_bytes(), ending].concat());
            }
            self.stream(output);
            return Some(true);
        }
        let is_host = self.may_alter();
        if is_host && (self.is_streaming || has_control(text)) {
            return None;
        }
        if !is_folded(text) {
            let (name, value) = split_field(text).filter(|(name, _)| text[name.len()] == b':')?;
            // A further `Host` is left out, as is a line that continues one.
            if is_host && !std::mem::replace(&mut self.has_host, true) {
                output.extend([name, b": ", host.as_bytes(), ending].concat());
            }
            self.is_in_host = is_host;
            self.framing.note(name, value);
            self.asked.upgrades |= name.eq_ignore_ascii_case(b"upgrade");
        }
        Some(false)
    }
}
