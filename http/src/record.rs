//! One request, for the access log. It holds no query, no field and no signature.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use crate::access::around_signature;
use crate::refusal::quote;

#[derive(Clone, Debug)]
pub struct Record {
    /// When its head was whole.
    pub started: SystemTime,
    pub duration: Duration,
    pub client: IpAddr,
    /// Both are empty if the head made no sense.
    pub method: String,
    pub path: String,
    pub sandbox: Option<String>,
    pub port: Option<u16>,
    /// `None` if the client left before any answer.
    pub status: Option<u16>,
    /// The code of our own refusal, or `cut` if the app's answer did not reach its end.
    pub error: Option<&'static str>,
    /// Payload, without heads and framing.
    pub request_bytes: u64,
    pub response_bytes: u64,
}

impl Record {
    pub(crate) fn new(started: SystemTime, client: IpAddr) -> Self {
        Self {
            started,
            duration: Duration::ZERO,
            client,
            method: String::new(),
            path: String::new(),
            sandbox: None,
            port: None,
            status: None,
            error: None,
            request_bytes: 0,
            response_bytes: 0,
        }
    }

    pub(crate) fn note_request(&mut self, method: &str, target: &str) {
        let path = target.split(['?', '#']).next().unwrap_or("");
        self.method = quote(method).into();
        self.path = match around_signature(path) {
            Some((before, after)) => quote(&format!("{before}/-/-{after}")).into(),
            None => quote(path).into(),
        };
    }

    pub fn finish(mut self, now: SystemTime) -> Self {
        self.duration = now.duration_since(self.started).unwrap_or_default();
        self
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "time": humantime::format_rfc3339_millis(self.started).to_string(),
            "client": self.client,
            "sandbox": self.sandbox,
            "port": self.port,
            "method": self.method,
            "path": self.path,
            "status": self.status,
            "error": self.error,
            "request_bytes": self.request_bytes,
            "response_bytes": self.response_bytes,
            "duration_ms": self.duration.as_micros() as f64 / 1000.0,
        })
    }
}
