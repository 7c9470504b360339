//! Finding and checking a request's head (RFC 9112 §2 to §6).

use std::mem::MaybeUninit;

use crate::answer::Manner;
use crate::body::Body;
use crate::field::{self, Fields, Name};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS};
use crate::refusal::Refusal;
use crate::route;

/// A head's start is checked while it is shorter than this, so that another protocol is refused at once.
const EARLY_CHECK_BYTES: usize = 64;

/// The length of the head that `bytes` start with, if it is whole. The first `seen` are known not to hold its end.
pub fn find_end(bytes: &[u8], seen: usize) -> Option<usize> {
    let from = seen.saturating_sub(2);
    memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|offset| match bytes[from + offset + 1..] {
        [b'\n', ..] => Some(from + offset + 2),
        [b'\r', b'\n', ..] => Some(from + offset + 3),
        _ => None,
    })
}

/// How many bytes of empty lines come before a request.
pub fn blank_bytes(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()
}

/// The length of the request's head that `bytes` start with, or `None` if more is needed. An earlier call was
/// given the first `seen`.
pub fn request_end(bytes: &[u8], seen: usize) -> Result<Option<usize>, Refusal> {
    match find_end(bytes, seen) {
        Some(end @ ..=MAX_HEAD_BYTES) => Ok(Some(end)),
        _ if bytes.len() >= MAX_HEAD_BYTES => Err(Refusal::head_too_large()),
        _ if seen >= EARLY_CHECK_BYTES => Ok(None),
        _ => match httparse::Request::new(&mut []).parse(bytes) {
            Ok(_) | Err(httparse::Error::TooManyHeaders) => Ok(None),
            Err(error) => Err(not_http(error)),
        },
    }
}

/// What somebody who does not serve a request needs to know, to find the next.
pub struct Measure {
    pub head_bytes: usize,
    pub is_expose: bool,
    pub body: Body,
}

/// Measures the request that `bytes` start with, or gives `None` if its head is not whole.
pub fn measure_request(bytes: &[u8]) -> Result<Option<Measure>, Refusal> {
    let blank = blank_bytes(bytes).min(MAX_HEAD_BYTES);
    let Some(end) = request_end(&bytes[blank..], 0)? else { return Ok(None) };
    with_request(&bytes[blank..][..end], |request| {
        let is_expose = route::is_expose(request.target.as_bytes());
        // An expose request is refused, if it must be, by those who serve it.
        let body = if is_expose { request.body().unwrap_or(Body::until_close()) } else { request.body()? };
        Ok(Some(Measure { head_bytes: blank + end, is_expose, body }))
    })?
}

pub(crate) struct Request<'a> {
    pub(crate) method: &'a str,
    /// The path and the query, or `*`.
    pub(crate) target: &'a str,
    /// The authority of an absolute target, which overrides `Host`.
    authority: Option<&'a str>,
    pub(crate) is_http10: bool,
    pub(crate) fields: Fields<'a>,
}

/// Parses a whole head, for the time of `visit`.
pub(crate) fn with_request<T>(head: &[u8], visit: impl FnOnce(&Request<'_>) -> T) -> Result<T, Refusal> {
    let (mut headers, mut names) =
        ([const { MaybeUninit::uninit() }; MAX_HEADERS], [Name::Other; MAX_HEADERS]);
    let mut parsed = httparse::Request::new(&mut []);
    let status = parsed.parse_with_uninit_headers(head, &mut headers).map_err(not_http)?;
    let (Some(method), Some(target), Some(version), httparse::Status::Complete(_)) =
        (parsed.method, parsed.path, parsed.version, status)
    else {
        return Err(Refusal::malformed("the head is not whole"));
    };
    let (authority, target) = split_target(target);
    let fields = Fields::new(parsed.headers, &mut names);
    Ok(visit(&Request { method, target, authority, is_http10: version == 0, fields }))
}

fn not_http(error: httparse::Error) -> Refusal {
    match error {
        httparse::Error::TooManyHeaders => Refusal::head_too_large(),
        error => Refusal::not_http(error),
    }
}

/// The authority of an absolute target, and the rest.
pub(crate) fn split_target(target: &str) -> (Option<&str>, &str) {
    let after_scheme =
        ["http://", "https://"].iter().find_map(|it| field::strip_prefix(target.as_bytes(), it));
    let Some(rest) = after_scheme.map(|rest| &target[target.len() - rest.len()..]) else {
        return (None, target);
    };
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    (Some(authority), rest)
}

/// A host and perhaps a port, and nothing that could end the authority of a URL.
pub(crate) fn as_authority(text: &[u8]) -> Option<&str> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]~%".contains(byte);
    str::from_utf8(text).ok().filter(|_| text.iter().all(is_allowed))
}

impl<'a> Request<'a> {
    /// The name by which the client reached us. HTTP/1.0 may leave it empty.
    pub(crate) fn host(&self) -> Result<&'a str, Refusal> {
        let mut hosts = self.fields.all(Name::Host);
        let host = match (hosts.next(), hosts.next()) {
            (Some(host), None) => host,
            (None, _) if self.is_http10 => b"",
            _ => return Err(Refusal::malformed("a request needs exactly one Host field")),
        };
        as_authority(self.authority.map_or(host, str::as_bytes))
            .ok_or_else(|| Refusal::malformed("the Host field is not a host and a port"))
    }

    pub(crate) fn check_target(&self) -> Result<(), Refusal> {
        let is_asterisk = self.target == "*" && self.method == "OPTIONS";
        if self.method == "CONNECT" {
            Err(Refusal::no_connect())
        } else if self.target.starts_with('/') || self.authority.is_some() || is_asterisk {
            Ok(())
        } else {
            Err(Refusal::malformed("the target does not start with a slash"))
        }
    }

    /// Refuses whatever the app might frame differently.
    pub(crate) fn body(&self) -> Result<Body, Refusal> {
        let mut lengths = self.fields.all(Name::ContentLength);
        let mut codings = self.fields.all(Name::TransferEncoding);
        let fault = match (lengths.next(), lengths.next(), codings.next(), codings.next()) {
            (None, _, None, _) => return Ok(Body::of_length(0)),
            (Some(_), _, Some(_), _) => "the request has both Content-Length and Transfer-Encoding",
            (Some(length), None, ..) => match content_length(length) {
                Some(length) => return Ok(Body::of_length(length)),
                None => "Content-Length is not a number",
            },
            (Some(_), Some(_), ..) => "Content-Length is repeated",
            _ if self.is_http10 => "HTTP/1.0 has no Transfer-Encoding",
            (.., Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => return Ok(Body::chunked()),
            _ => "Transfer-Encoding is not just `chunked`",
        };
        Err(Refusal::malformed(fault))
    }

    /// Whether it asks to leave HTTP. With `h2c` its later requests would pass unseen, so that offer is ignored.
    pub(crate) fn upgrades(&self) -> bool {
        self.fields.has(Name::Upgrade)
            && self.fields.lists(Name::Connection, "upgrade")
            && !self.fields.lists(Name::Upgrade, "h2c")
            && !self.is_http10
    }

    pub(crate) fn is_safe(&self) -> bool {
        matches!(self.method, "GET" | "HEAD" | "OPTIONS")
    }

    pub(crate) fn is_idempotent(&self) -> bool {
        self.is_safe() || matches!(self.method, "PUT" | "DELETE" | "TRACE")
    }

    pub(crate) fn manner(&self) -> Manner {
        Manner {
            is_get: self.method == "GET",
            is_head: self.method == "HEAD",
            is_http10: self.is_http10,
            keeps_alive: self.fields.keeps_alive(self.is_http10),
            wants_page: self
                .fields
                .list(Name::Accept)
                .any(|it| field::strip_prefix(it, "text/html").is_some()),
        }
    }
}

pub fn content_length(text: &[u8]) -> Option<u64> {
    field::number(text, 10).filter(|&length| i64::try_from(length).is_ok())
}
