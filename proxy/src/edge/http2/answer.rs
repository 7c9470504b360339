//! The front's HTTP/1.1 answer, as HTTP/2.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use h2::Reason;
use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use ringway_http::{Answer, Body, Piece, Refusal};
use ringway_relay::pipe::Far;

use super::Respond;
use super::flow::{Gone, Outlet, Parcel, unless};
use crate::edge::limits::{
    MAX_FRONT_HEAD_BYTES, MAX_FRONT_HEADERS, MAX_INTERIM_ANSWERS, MAX_SHARED_HEAD_BYTES,
};
use crate::edge::pipe::receive;
use crate::edge::runtime::Runtime;

pub(crate) struct Head {
    pub(crate) response: Response<()>,
    /// What its fields describe, whether or not that follows.
    pub(super) body: Body,
    pub(super) keeps_alive: bool,
}

impl Head {
    /// The head that `bytes` start with and its length, if it is whole.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, &'static str> {
        const BROKEN: &str = "its head does not fit HTTP/2";
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FRONT_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let parser = httparse::ParserConfig::default();
        let length = match parser.parse_response_with_uninit_headers(&mut parsed, bytes, &mut fields) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if bytes.len() < MAX_FRONT_HEAD_BYTES => return Ok(None),
            _ => return Err(BROKEN),
        };
        let (mut headers, mut body, mut keeps_alive) =
            (HeaderMap::with_capacity(parsed.headers.len()), Body::until_close(), true);
        let shared = (length <= MAX_SHARED_HEAD_BYTES).then(|| Bytes::copy_from_slice(&bytes[..length]));
        for field in parsed.headers.iter() {
            let value = match &shared {
                Some(shared) if !field.value.is_empty() => {
                    let start = field.value.as_ptr().addr() - bytes.as_ptr().addr();
                    shared.slice(start..start + field.value.len())
                }
                _ => Bytes::copy_from_slice(field.value),
            };
            let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| BROKEN)?;
            let value = HeaderValue::from_maybe_shared(value).map_err(|_| BROKEN)?;
            if name == CONNECTION {
                keeps_alive &= !field.value.eq_ignore_ascii_case(b"close");
            } else if name == TRANSFER_ENCODING && field.value.eq_ignore_ascii_case(b"chunked") {
                body = Body::chunked();
            } else if name == TRANSFER_ENCODING {
                return Err(BROKEN);
            } else if name == CONTENT_LENGTH {
                body = Body::of_length(value.to_str().ok().and_then(|it| it.parse().ok()).ok_or(BROKEN)?);
            }
            if !is_for_one_hop(&name) {
                headers.append(name, value);
            }
        }
        let mut response = Response::new(());
        *response.status_mut() = parsed.code.and_then(|code| code.try_into().ok()).ok_or(BROKEN)?;
        *response.headers_mut() = headers;
        Ok(Some((Self { response, body, keeps_alive }, length)))
    }
}

pub(crate) fn to_field(name: &[u8], value: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
}

/// RFC 9113, 8.2.2.
fn is_for_one_hop(name: &HeaderName) -> bool {
    [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE].contains(name)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Reads one answer from a pipe.
pub(super) struct Reader<'a> {
    runtime: &'a Runtime,
    far: &'a Far,
    unread: Bytes,
}

impl<'a> Reader<'a> {
    pub(super) fn new(runtime: &'a Runtime, far: &'a Far) -> Self {
        Self { runtime, far, unread: Bytes::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    /// Passes interim answers on, and returns the final one or a 101.
    pub(super) async fn head(&mut self, respond: &mut Respond) -> Result<Result<Head, Refusal>, Gone> {
        let mut interim = 0;
        loop {
            let parsed = if self.is_empty() { Ok(None) } else { Head::parse(&self.unread) };
            match parsed {
                Ok(Some((head, length))) => {
                    self.unread.advance(length);
                    let status = head.response.status();
                    if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
                        return Ok(Ok(head));
                    } else if interim < MAX_INTERIM_ANSWERS {
                        interim += 1;
                        respond.send_informational(head.response)?;
                    }
                }
                Ok(None) => match unless(|cx| respond.poll_reset(cx), receive(self.runtime, self.far)).await?
                {
                    Ok(bytes) if bytes.is_empty() => return Ok(Err(Refusal::no_answer())),
                    Ok(bytes) if self.is_empty() => self.unread = bytes.into(),
                    Ok(bytes) => self.unread = [&self.unread[..], &bytes].concat().into(),
                    Err(_) => return Ok(Err(Refusal::no_answer())),
                },
                Err(fault) => return Ok(Err(Refusal::bad_answer(fault))),
            }
        }
    }

    /// Passes the body on as it comes. If it is cut, the stream is reset with `if_cut`, after the bytes that came.
    pub(super) async fn body(
        &mut self,
        mut body: Body,
        outlet: &mut Outlet,
        if_cut: Reason,
    ) -> Result<(), Gone> {
        let mut trailers = None;
        loop {
            let (data, is_sound) = self.decode(&mut body, &mut trailers);
            if is_sound && body.is_done() {
                return outlet.finish(data, trailers);
            }
            outlet.send(data).await?;
            if !is_sound {
                break;
            }
            match outlet.during(receive(self.runtime, self.far)).await? {
                Ok(bytes) if !bytes.is_empty() => self.unread = bytes.into(),
                Ok(_) if body.is_until_close() => return outlet.finish(Bytes::new(), None),
                _ => break,
            }
        }
        outlet.reset(if_cut);
        Err(Gone(if_cut))
    }

    /// The payload in what has been read, and whether its framing is sound.
    fn decode(&mut self, body: &mut Body, trailers: &mut Option<HeaderMap>) -> (Bytes, bool) {
        if self.unread.len() as u64 <= body.run() {
            body.pass(self.unread.len());
            return (std::mem::take(&mut self.unread), true);
        }
        let (mut data, mut has_room) = (Vec::with_capacity(self.unread.len()), true);
        let outcome = body.feed(&self.unread, |piece| match piece {
            Piece::Data(bytes) => data.extend_from_slice(bytes),
            Piece::Framing(_) => {}
            Piece::Trailer { name, value, .. } => {
                if let Some((name, value)) = to_field(name, value).filter(|(name, _)| !is_for_one_hop(name)) {
                    has_room &= trailers.get_or_insert_default().try_append(name, value).is_ok();
                }
            }
        });
        self.unread = Bytes::copy_from_slice(&self.unread[outcome.unwrap_or(0)..]);
        (data.into(), outcome.is_ok() && has_room)
    }
}

/// The head of an answer of our own.
pub(crate) fn own_head(answer: &Answer) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = answer.status.try_into().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let fields = answer.fields.iter().filter_map(|(name, value)| to_field(name.as_bytes(), value.as_bytes()));
    response.headers_mut().extend(fields);
    response
}

pub(super) fn refuse(respond: &mut Respond, refusal: Refusal, is_head: bool) -> Result<(), Gone> {
    let answer = Answer::refuse(refusal, Default::default());
    let mut stream = respond.send_response(own_head(&answer), is_head)?;
    if !is_head {
        stream.send_data(Parcel::last(answer.body.into()), true)?;
    }
    Ok(())
}
