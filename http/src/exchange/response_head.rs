//! An answer's head, as the client sees it. Fields keep their case and their order.

use std::mem::MaybeUninit;

use super::{Exchange, Stage};
use crate::access::link;
use crate::body::Body;
use crate::field::{self, Fields, Name};
use crate::head::content_length;
use crate::limits::MAX_HEADERS;
use crate::refusal::Refusal;

const SWITCHING_PROTOCOLS: u16 = 101;
const NO_CONTENT: u16 = 204;
const NOT_MODIFIED: u16 = 304;
const UPGRADE_REQUIRED: u16 = 426;

struct Response<'a> {
    status: u16,
    reason: &'a [u8],
    is_http10: bool,
    fields: Fields<'a>,
}

impl Response<'_> {
    /// The body that its fields describe, whether or not one follows.
    fn body(&self) -> Result<Body, &'static str> {
        let fields = self.fields;
        if fields.has(Name::TransferEncoding) {
            let is_chunked = |coding: &&[u8]| coding.eq_ignore_ascii_case(b"chunked");
            let codings = || fields.list(Name::TransferEncoding);
            let mut members =
                fields.all(Name::TransferEncoding).flat_map(|it| it.split(|&byte| byte == b','));
            let is_name = |text: &[u8]| !text.is_empty() && text.iter().copied().all(field::is_token);
            if !members.all(|member| is_name(member.trim_ascii())) {
                return Err("its Transfer-Encoding is not a list of names");
            }
            return match (codings().filter(is_chunked).count(), codings().last().filter(is_chunked)) {
                _ if fields.has(Name::ContentLength) => {
                    Err("it has both Content-Length and Transfer-Encoding")
                }
                _ if self.is_http10 => Err("HTTP/1.0 has no Transfer-Encoding"),
                (1, Some(_)) => Ok(Body::chunked()),
                (0, _) => Ok(Body::until_close()),
                _ => Err("`chunked` is not its last and only framing"),
            };
        }
        let mut lengths = fields.all(Name::ContentLength).map(content_length);
        match lengths.next() {
            None => Ok(Body::until_close()),
            Some(Some(length)) if lengths.all(|other| other == Some(length)) => Ok(Body::of_length(length)),
            Some(_) => Err("its Content-Length is not one number"),
        }
    }
}

fn raw_reason(head: &[u8]) -> &[u8] {
    let line = head.split(|byte| matches!(byte, b'\r' | b'\n')).next();
    line.and_then(|line| line.get("HTTP/1.1 200 ".len()..)).unwrap_or_default()
}

impl Exchange {
    /// Takes a whole head, and appends the client's.
    pub(super) fn on_head(&mut self, head: &[u8], output: &mut Vec<u8>) -> Result<(), Refusal> {
        let (mut headers, mut names) =
            ([const { MaybeUninit::uninit() }; MAX_HEADERS], [Name::Other; MAX_HEADERS]);
        let mut parsed = httparse::Response::new(&mut []);
        let outcome = httparse::ParserConfig::default()
            .parse_response_with_uninit_headers(&mut parsed, head, &mut headers)
            .map_err(Refusal::bad_answer)?;
        let (Some(status @ 100..), Some(reason), true) = (parsed.code, parsed.reason, outcome.is_complete())
        else {
            return Err(Refusal::bad_answer("it has no status"));
        };
        // httparse checks a reason that is not ASCII, but gives it as empty.
        let reason = if reason.is_empty() { raw_reason(head) } else { reason.as_bytes() };
        let fields = Fields::new(parsed.headers, &mut names);
        let response = Response { status, reason, is_http10: parsed.version == Some(0), fields };
        self.dialect.check(status, fields).map_err(Refusal::bad_answer)?;
        match status {
            SWITCHING_PROTOCOLS => self.on_switch(&response, output)?,
            ..200 => {
                self.awaits_continue &= status != 100;
                if !self.manner.is_http10 {
                    self.write_head(&response, output);
                    output.extend_from_slice(b"\r\n");
                }
                return Ok(());
            }
            _ => self.on_final(&response, output).map_err(Refusal::bad_answer)?,
        }
        self.record.iter_mut().for_each(|record| record.status = Some(status));
        Ok(())
    }

    fn on_switch(&mut self, response: &Response<'_>, output: &mut Vec<u8>) -> Result<(), Refusal> {
        if !self.upgrades || !self.request.is_done() {
            return Err(Refusal::bad_answer("it switches protocols unasked"));
        }
        self.write_head(response, output);
        output.extend_from_slice(b"Connection: Upgrade\r\n\r\n");
        // Until now these could have been a second request.
        self.outgoing.append(&mut self.following);
        (self.request, self.response, self.stage) = (Body::until_close(), Body::until_close(), Stage::Raw);
        Ok(())
    }

    fn on_final(&mut self, response: &Response<'_>, output: &mut Vec<u8>) -> Result<(), &'static str> {
        let mut body = response.body()?;
        if self.manner.is_head || matches!(response.status, NO_CONTENT | NOT_MODIFIED) {
            // Careless apps send the body all the same, and it must not pass for the next visitor's answer.
            self.is_reusable &= response.status == NOT_MODIFIED || body.is_done() || body.is_until_close();
            body = Body::of_length(0);
        }
        self.unchunks = self.manner.is_http10 && body.is_chunked();
        self.app_keeps_alive = response.fields.keeps_alive(response.is_http10) && !body.is_until_close();
        // A client that was not told to continue may send its body or leave it out.
        self.drops_request = !self.request.is_done() && (self.awaits_continue || !self.app_keeps_alive);
        self.manner.keeps_alive &= !(body.is_until_close() || self.unchunks || self.drops_request);
        // What follows a refused upgrade may have been meant for the other protocol.
        self.manner.keeps_alive &= !self.upgrades || self.following.is_empty();

        self.write_head(response, output);
        self.manner.write_connection(output);
        (self.response, self.stage) = (body, Stage::Body);
        Ok(())
    }

    /// All but the `Connection` field and the empty line.
    fn write_head(&mut self, response: &Response<'_>, output: &mut Vec<u8>) {
        let status = response.status;
        output.extend_from_slice(b"HTTP/1.1 ");
        output.extend([100, 10, 1].map(|unit| b'0' + (status / unit % 10) as u8));
        [b" ", response.reason, b"\r\n"].iter().for_each(|part| output.extend_from_slice(part));
        if let Some(cookie) = self.cookie.take_if(|_| status >= 200 || status == SWITCHING_PROTOCOLS) {
            field::write(output, "Set-Cookie", &[cookie.as_bytes()]);
        }
        let mut may_frame = status >= 200 && status != NO_CONTENT;
        // The public URL holds the client's `Host`, so mapping many would multiply what the app's window bounds.
        let mut may_map = status >= 200;
        for (name, header) in response.fields.end_to_end() {
            let is_mapped = name == Name::Location && std::mem::take(&mut may_map);
            let mapped = is_mapped.then(|| self.view.outward(header.value)).flatten();
            let is_kept = match name {
                Name::ContentLength => std::mem::take(&mut may_frame),
                Name::TransferEncoding => may_frame && !self.manner.is_http10,
                Name::Upgrade => matches!(status, SWITCHING_PROTOCOLS | UPGRADE_REQUIRED),
                Name::SetCookie => link::our_cookie(header.value).is_none(),
                // It would let one preview's service worker take over an origin that others share.
                Name::ServiceWorkerAllowed => self.view.prefix.is_empty(),
                _ => true,
            };
            if is_kept {
                field::write(output, header.name, &[mapped.as_ref().map_or(header.value, String::as_bytes)]);
            }
        }
    }
}
