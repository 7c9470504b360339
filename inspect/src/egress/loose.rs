//! What follows a first line such as `GET /` or `GET / RTSP/1.0`.
//!
//! That is probably another protocol, so nothing is held. But Node.js and Python serve it, and read fields
//! and further requests after it. So each line that is a `Host` field is judged before its end goes out.

use super::requests::ask;
use crate::head::is_folded;
use crate::limits::MAX_FIELD_BYTES;
use crate::reader::{Context, Held, Next, Reader, take_line};

const HOST: &[u8] = b"host:";

#[derive(Default)]
pub(super) struct Loose {
    /// This line, while it may be a `Host` field.
    line: Held,
    is_other: bool,
    /// The last line was one, which a folded line would continue.
    is_in_host: bool,
}

impl Loose {
    fn may_be_host(&self) -> bool {
        let line = self.line.bytes();
        self.is_in_host && is_folded(line)
            || line.iter().zip(HOST).all(|(one, other)| one.eq_ignore_ascii_case(other))
    }

    fn judge(&mut self, context: &mut Context<'_>) -> Next {
        let line = self.line.bytes();
        let value = if is_folded(line) { line } else { line.get(HOST.len()..).unwrap_or_default() };
        if ask(&[value.trim_ascii()], context).is_err() {
            return Next::Cut(Vec::new());
        }
        self.line.finish(context.output);
        Next::GoOn
    }
}

impl Reader for Loose {
    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        let part = take_line(input);
        let has_ended = part.ends_with(b"\n");
        self.line.push(part);
        if self.is_other || !self.may_be_host() {
            self.line.finish(context.output);
            (self.is_other, self.is_in_host) = (!has_ended, false);
        } else if self.line.bytes().len() > MAX_FIELD_BYTES {
            return Next::Cut(Vec::new());
        } else if has_ended {
            self.is_in_host = true;
            return self.judge(context);
        }
        Next::GoOn
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        if client_has_ended {
            return self.judge(context);
        }
        self.line.let_go(context.output);
        Next::GoOn
    }

    fn kept_bytes(&self) -> usize {
        self.line.bytes().len()
    }

    fn holds_bytes(&self) -> bool {
        self.line.holds_bytes()
    }
}
