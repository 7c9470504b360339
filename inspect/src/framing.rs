//! What a head says of its body (RFC 9112 §6), and the two ways in which a body is passed on.

use ringway_http::head::content_length;
use ringway_http::{Body, Malformed, Piece};

use crate::limits::SHORT_CHUNK_BYTES;
use crate::reader::{Context, Next, take, take_line};

#[derive(Default)]
pub(crate) struct Framing {
    /// `Some(None)` if the fields give no one number.
    length: Option<Option<u64>>,
    coding: Option<Coding>,
}

#[derive(Clone, Copy)]
enum Coding {
    JustChunked,
    ChunkedLast,
    Other,
}

impl Framing {
    pub(crate) fn note(&mut self, name: &[u8], value: &[u8]) {
        if name.eq_ignore_ascii_case(b"content-length") {
            let length = content_length(value);
            self.length = Some(length.filter(|_| self.length.is_none_or(|earlier| earlier == length)));
        } else if name.eq_ignore_ascii_case(b"transfer-encoding") {
            let last = value.rsplit(|&byte| byte == b',').next().unwrap_or(value).trim_ascii();
            self.coding = Some(match last.eq_ignore_ascii_case(b"chunked") {
                true if self.coding.is_none() && last == value => Coding::JustChunked,
                true => Coding::ChunkedLast,
                false => Coding::Other,
            });
        }
    }

    /// As most servers would read it, or `None` if they would refuse it.
    pub(crate) fn of_request(&self) -> Option<Body> {
        match (self.coding, self.length) {
            (None, None) => Some(Body::of_length(0)),
            _ => self.of_answer(),
        }
    }

    /// `None` if it ends with the connection, or cannot be told.
    pub(crate) fn of_answer(&self) -> Option<Body> {
        match self.coding {
            Some(Coding::Other) => None,
            Some(_) => Some(Body::chunked()),
            None => self.length?.map(Body::of_length),
        }
    }

    /// Refuses whatever two servers might frame differently.
    pub(crate) fn of_unambiguous_request(&self, is_http11: bool) -> Result<Body, &'static str> {
        match (self.coding, self.length) {
            (None, _) => self.of_request().ok_or("Content-Length is not one number"),
            (_, Some(_)) => Err("the request has both Content-Length and Transfer-Encoding"),
            _ if !is_http11 => Err("only HTTP/1.1 has Transfer-Encoding"),
            (Some(Coding::JustChunked), _) => Ok(Body::chunked()),
            _ => Err("Transfer-Encoding is not just `chunked`"),
        }
    }
}

/// Finds the end of a body whose bytes pass as they come, whatever they are. A line may end in a bare LF.
pub(crate) struct Follower {
    body: Body,
    follows_cr: bool,
}

impl Follower {
    pub(crate) fn new(body: Body) -> Self {
        Self { body, follows_cr: false }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.body.is_done()
    }

    pub(crate) fn run(&self) -> u64 {
        self.body.run()
    }

    pub(crate) fn pass(&mut self, bytes: usize) {
        self.body.pass(bytes);
    }

    /// Takes `input` up to the body's end, or to a run that is longer than `most`.
    pub(crate) fn follow(&mut self, input: &mut &[u8], most: u64) -> Result<(), Malformed> {
        while !input.is_empty() && !self.is_done() && self.run() <= most {
            if let run @ 1.. = self.run() {
                self.pass(take(input, usize::try_from(run).unwrap_or(usize::MAX)).len());
                continue;
            }
            let part = take_line(input);
            let text = part.strip_suffix(b"\n").unwrap_or(part);
            self.body.feed(text, |_| {})?;
            self.follows_cr = text.last().map_or(self.follows_cr, |&last| last == b'\r');
            if text.len() < part.len() {
                self.body.feed(if std::mem::take(&mut self.follows_cr) { b"\n" } else { b"\r\n" }, |_| {})?;
            }
        }
        Ok(())
    }
}

/// Passes on a request's body up to its next long run, each line only when it is whole and sound.
pub(crate) fn pass_checked(
    body: &mut Body,
    input: &mut &[u8],
    context: &mut Context<'_>,
    mut keeps_trailer: impl FnMut(&[u8]) -> bool,
) -> Next {
    let outcome = body.feed_short_runs(input, SHORT_CHUNK_BYTES, |piece| match piece {
        Piece::Trailer { name, .. } if !keeps_trailer(name) => {}
        Piece::Data(bytes) | Piece::Framing(bytes) | Piece::Trailer { line: bytes, .. } => {
            context.output.extend_from_slice(bytes)
        }
    });
    match outcome {
        Ok(bytes) => {
            take(input, bytes);
            Next::GoOn
        }
        Err(Malformed(cause)) => context.refuse_body(cause),
    }
}
