//! The answers that the proxy gives itself.

use crate::record::Record;
use crate::refusal::Refusal;
use crate::{field, page};

/// How a client wants to be answered. The default suits one that we could not understand.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    pub is_get: bool,
    pub is_head: bool,
    pub is_http10: bool,
    pub keeps_alive: bool,
    /// It is a browser.
    pub wants_page: bool,
}

impl Manner {
    /// Ends a head.
    pub(crate) fn write_connection(self, head: &mut Vec<u8>) {
        head.extend_from_slice(match (self.keeps_alive, self.is_http10) {
            (false, _) => b"Connection: close\r\n\r\n",
            (true, true) => b"Connection: keep-alive\r\n\r\n",
            (true, false) => b"\r\n",
        });
    }
}

pub struct Answer {
    pub status: u16,
    /// All but the framing.
    pub fields: Vec<(&'static str, String)>,
    pub body: String,
    pub refusal: Option<Refusal>,
    pub manner: Manner,
    /// The bytes that followed the request, if the connection is kept.
    pub following: Vec<u8>,
    pub record: Option<Box<Record>>,
}

impl Answer {
    fn new(status: u16, media_type: &str, body: String, manner: Manner) -> Self {
        let fields = vec![("Content-Type", media_type.into()), ("Cache-Control", "no-store".into())];
        Self { status, fields, body, refusal: None, manner, following: Vec::new(), record: None }
    }

    pub fn refuse(refusal: Refusal, manner: Manner) -> Self {
        let mut answer = if manner.wants_page {
            // Reloading anything but a GET would send it again.
            let page = page::render(&refusal, refusal.is_passing && manner.is_get);
            Self::new(refusal.status, "text/html; charset=utf-8", page, manner)
                .with("Content-Security-Policy", page::POLICY.clone())
        } else {
            Self::new(refusal.status, "application/json", refusal.envelope(), manner)
        };
        answer = answer.with("Ringway-Error", refusal.code.into());
        match refusal.status {
            401 => answer = answer.with("WWW-Authenticate", "Bearer".into()),
            429 | 503 => answer = answer.with("Retry-After", "1".into()),
            _ => {}
        }
        Self { refusal: Some(refusal), ..answer }
    }

    pub(crate) fn health(manner: Manner) -> Self {
        Self::new(200, "text/plain", "OK".into(), manner)
    }

    pub(crate) fn redirect(location: String, manner: Manner) -> Self {
        Self::new(307, "text/plain", String::new(), manner).with("Location", location)
    }

    pub(crate) fn with(mut self, name: &'static str, value: String) -> Self {
        self.fields.push((name, value));
        self
    }

    /// Gives it the request's record, and notes itself there.
    pub(crate) fn recorded(self, mut record: Option<Box<Record>>) -> Self {
        if let Some(record) = &mut record {
            record.status = Some(self.status);
            record.error = self.refusal.as_ref().map(|refusal| refusal.code);
            record.response_bytes = if self.manner.is_head { 0 } else { self.body.len() as u64 };
        }
        Self { record, ..self }
    }

    /// Appends it as HTTP/1.1.
    pub fn write(&self, output: &mut Vec<u8>) {
        let reason = http::StatusCode::from_u16(self.status).ok().and_then(|it| it.canonical_reason());
        output.extend(format!("HTTP/1.1 {} {}\r\n", self.status, reason.unwrap_or("")).bytes());
        self.fields.iter().for_each(|(name, value)| field::write(output, name, &[value.as_bytes()]));
        field::write(output, "Content-Length", &[self.body.len().to_string().as_bytes()]);
        self.manner.write_connection(output);
        if !self.manner.is_head {
            output.extend_from_slice(self.body.as_bytes());
        }
    }
}
