//! A whole request head, in any spelling that all servers which accept it read alike (RFC 9112 §2 and §5).

use std::borrow::Cow;

use ringway_http::head::find_end;
use ringway_http::{Body, Refusal, is_token};

use crate::framing::Framing;
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS};
use crate::reader::{Held, take_line};

pub(crate) struct Head<'a> {
    pub(crate) request_line: &'a [u8],
    pub(crate) fields: Vec<Field<'a>>,
}

pub(crate) struct Field<'a> {
    pub(crate) name: &'a [u8],
    /// Unfolded.
    pub(crate) value: Cow<'a, [u8]>,
    /// As it was sent, unless it is folded or has space before its colon.
    pub(crate) line: Option<&'a [u8]>,
}

impl<'a> Head<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let mut lines = lines(bytes);
        let mut head = Self { request_line: lines.next().unwrap_or_default(), fields: Vec::new() };
        if head.request_line.iter().any(|byte| matches!(byte, b'\r' | 0)) {
            return Err(Refusal::malformed("the request line holds a control character"));
        }
        for line in lines.take_while(|line| !line.is_empty()) {
            head.add(line).map_err(Refusal::malformed)?;
            if head.fields.len() > MAX_HEADERS {
                return Err(Refusal::head_too_large());
            }
        }
        Ok(head)
    }

    fn add(&mut self, line: &'a [u8]) -> Result<(), &'static str> {
        if has_control(line) {
            return Err("a field holds a control character");
        }
        let field = split_field(line.trim_ascii_start());
        if !is_folded(line) {
            let (name, value) = field.ok_or("a line of the head is not a field")?;
            let line = Some(line).filter(|line| line[name.len()] == b':');
            self.fields.push(Field { name, value: value.into(), line });
            return Ok(());
        }
        // Some servers take such a line for a field of its own, and some take an empty one for the head's
        // end.
        let is_doubtful = line.trim_ascii().is_empty() || field.is_some_and(|(name, _)| steers(name));
        let last = self.fields.last_mut().filter(|_| !is_doubtful).ok_or("a folded line is ambiguous")?;
        let value = last.value.to_mut();
        value.extend((!value.is_empty()).then_some(b' '));
        value.extend_from_slice(line.trim_ascii());
        last.line = None;
        Ok(())
    }

    pub(crate) fn values(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let is_named = move |field: &&Field<'_>| field.name.eq_ignore_ascii_case(name.as_bytes());
        self.fields.iter().filter(is_named).map(|field| &*field.value)
    }

    /// Refuses whatever two servers might frame differently.
    pub(crate) fn body(&self) -> Result<Body, Refusal> {
        let mut framing = Framing::default();
        for field in self.fields.iter().filter(|field| frames(field.name)) {
            if field.line.is_none() || !field.name.contains(&b'-') {
                return Err(Refusal::malformed("Content-Length or Transfer-Encoding is oddly spelt"));
            }
            framing.note(field.name, &field.value);
        }
        let is_http11 = self.request_line.trim_ascii_end().ends_with(b"HTTP/1.1");
        framing.of_unambiguous_request(is_http11).map_err(Refusal::malformed)
    }
}

/// Adds the next line of `input` to a head, and says whether that is now whole.
pub(crate) fn gather(head: &mut Held, input: &mut &[u8]) -> Result<bool, Refusal> {
    let seen = head.bytes().len();
    head.push(take_line(input));
    if head.bytes().len() > MAX_HEAD_BYTES {
        return Err(Refusal::head_too_large());
    }
    Ok(find_end(head.bytes(), seen).is_some())
}

/// Without their CRLF or LF.
pub(crate) fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}

/// A field's name and value.
pub(crate) fn split_field(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = line.split_at(line.iter().take_while(|&&byte| is_token(byte)).count());
    let value = rest.trim_ascii_start().strip_prefix(b":")?;
    (!name.is_empty()).then_some((name, value.trim_ascii()))
}

pub(crate) fn is_folded(line: &[u8]) -> bool {
    matches!(line, [b' ' | b'\t', ..])
}

pub(crate) fn has_control(text: &[u8]) -> bool {
    text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t')
}

/// Whether a server may take `name` for `word`, which is in lower case. CGI and its heirs read any
/// punctuation as `-`.
pub(crate) fn reads_as(name: &[u8], word: &str) -> bool {
    let plain = |byte: &u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    name.len() == word.len() && name.iter().map(plain).eq(word.bytes())
}

fn frames(name: &[u8]) -> bool {
    reads_as(name, "content-length") || reads_as(name, "transfer-encoding")
}

/// Whether the field says where its request goes, or where it ends.
pub(crate) fn steers(name: &[u8]) -> bool {
    reads_as(name, "host") || frames(name)
}
