//! Tells the server which sandbox is asking, in a way that the guest cannot forge.
//!
//! So the server gets only whole heads, written anew, and bodies that no two servers would frame differently.

use ringway_http::head::blank_bytes;
use ringway_http::{Body, Refusal};

use crate::answers::{Asked, Heard};
use crate::framing::pass_checked;
use crate::head::{Head, gather, reads_as, steers};
use crate::limits::MAX_HEAD_BYTES;
use crate::reader::{Context, Held, Next, Reader, take};
use crate::request_line::{Line, RequestLine};

pub(crate) struct Guard {
    /// The fields that every request gets.
    own_fields: String,
    line: RequestLine,
    has_line: bool,
    head: Held,
    /// Of the last request. The next head starts when it is done.
    body: Body,
}

impl Guard {
    pub(crate) fn new(port: u16, id: &str) -> Self {
        let id: String = id.chars().filter(char::is_ascii_graphic).collect();
        Self {
            own_fields: format!(
                "Host: 127.0.0.1:{port}\r\nX-Sand-Sandbox-ID: {id}\r\nX-Forwarded-For: 127.0.0.1\r\n"
            ),
            line: RequestLine::default(),
            has_line: false,
            head: Held::default(),
            body: Body::of_length(0),
        }
    }

    fn read_line(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        if !self.line.has_begun() {
            take(input, blank_bytes(input));
        }
        let start = *input;
        let outcome = self.line.read(input);
        self.head.push(&start[..start.len() - input.len()]);
        self.has_line = outcome == Line::Request;
        match outcome {
            _ if self.head.bytes().len() > MAX_HEAD_BYTES => context.refuse(Refusal::head_too_large(), b""),
            Line::Other if context.answers.has_been_asked() => {
                context.refuse(Refusal::malformed("what follows a request is not a request"), b"")
            }
            Line::Other => Next::Cut(Vec::new()),
            _ => Next::GoOn,
        }
    }

    fn read_fields(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Result<(), Refusal> {
        if !gather(&mut self.head, input)? {
            return Ok(());
        }
        let method = self.line.method();
        if method.eq_ignore_ascii_case(b"CONNECT") {
            return Err(no_tunnel());
        } else if method.eq_ignore_ascii_case(b"HEAD") && method != b"HEAD" {
            // Servers differ in whether its answer has a body, so a later body could pose as a 101.
            return Err(Refusal::malformed("HEAD is not in capitals"));
        }
        let head = Head::parse(self.head.bytes())?;
        self.body = head.body()?;
        let mut asked = Asked::by(method);
        asked.upgrades = head.values("upgrade").next().is_some() && !head.values("upgrade").any(carries_http);
        self.write(&head, asked.upgrades, context.output);
        context.answers.expect(asked);
        (self.line, self.has_line, self.head) = Default::default();
        Ok(())
    }

    /// Ours go first, since some servers ignore the fields after so many.
    fn write(&self, head: &Head<'_>, upgrades: bool, output: &mut Vec<u8>) {
        let mut write = |parts: &[&[u8]]| parts.iter().for_each(|part| output.extend_from_slice(part));
        write(&[head.request_line, b"\r\n", self.own_fields.as_bytes()]);
        for field in &head.fields {
            let name = field.name;
            let is_dropped = is_claim(name)
                || reads_as(name, "host")
                || reads_as(name, "http2-settings")
                || reads_as(name, "upgrade") && !upgrades;
            // A proxy behind the port would take out the fields that `Connection` names.
            let options = || field.value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
            match field.line {
                _ if is_dropped => {}
                _ if reads_as(name, "connection") && options().any(is_protected) => {
                    let kept: Vec<_> = options().filter(|option| !is_protected(option)).collect();
                    if !kept.is_empty() {
                        write(&[name, b": ", &kept.join(&b", "[..]), b"\r\n"]);
                    }
                }
                Some(line) => write(&[line, b"\r\n"]),
                None => write(&[name, b": ", &field.value, b"\r\n"]),
            }
        }
        write(&[b"\r\n"]);
    }
}

impl Reader for Guard {
    fn run(&self) -> u64 {
        self.body.run()
    }

    fn pass(&mut self, bytes: usize) {
        self.body.pass(bytes);
    }

    fn review(&mut self, context: &mut Context<'_>) -> Next {
        match context.answers.heard() {
            Heard::Switch { was_asked_for: false } => Next::Cut(Vec::new()),
            _ if !self.body.is_done() => Next::GoOn,
            Heard::Switch { .. } => {
                self.head.finish(context.output);
                Next::Raw
            }
            _ if context.answers.awaits_switch() => Next::Wait,
            _ => Next::GoOn,
        }
    }

    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        if !self.body.is_done() {
            // Some servers mix trailers into the head.
            pass_checked(&mut self.body, input, context, |name| !is_protected(name))
        } else if !self.has_line {
            self.read_line(input, context)
        } else if let Err(refusal) = self.read_fields(input, context) {
            context.refuse(refusal, self.line.method())
        } else {
            Next::GoOn
        }
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        match client_has_ended && self.holds_bytes() {
            false => Next::GoOn,
            true if self.has_line => context.refuse(Refusal::malformed("the head is not whole"), b""),
            true => Next::Cut(Vec::new()),
        }
    }

    fn kept_bytes(&self) -> usize {
        self.head.bytes().len()
    }

    fn holds_bytes(&self) -> bool {
        self.head.holds_bytes()
    }
}

/// Whether the field says who is asking, or by which way.
fn is_claim(name: &[u8]) -> bool {
    const FAMILY: &str = "x-forwarded-";
    ["x-sand-sandbox-id", "forwarded", "x-real-ip"].iter().any(|word| reads_as(name, word))
        || name.get(..FAMILY.len()).is_some_and(|start| reads_as(start, FAMILY))
}

/// Whether `text` names a field that the guest may not take out or add later, wherever a server splits it.
fn is_protected(text: &[u8]) -> bool {
    text.split(|&byte| !ringway_http::is_token(byte)).any(|name| is_claim(name) || steers(name))
}

/// Whether an `Upgrade` offers a protocol in which further requests would pass unseen.
fn carries_http(offer: &[u8]) -> bool {
    let offer = offer.to_ascii_lowercase();
    ["h2", "http", "spdy", "tls"].iter().any(|word| memchr::memmem::find(&offer, word.as_bytes()).is_some())
}

fn no_tunnel() -> Refusal {
    Refusal {
        status: 403,
        code: "forbidden",
        message: "this is not allowed",
        cause: "requests inside a CONNECT tunnel could forge the identity headers".into(),
        remediation: "Send the request itself, or create the sandbox without `identity_headers`.".into(),
        is_passing: false,
    }
}
