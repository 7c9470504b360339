//! A client of the REST API.

use std::net::SocketAddr;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{HeaderMap, Request};

use super::PATIENCE;

/// Each call has a connection of its own, so none lingers among the daemon's descriptors.
#[derive(Clone)]
pub struct Client {
    address: SocketAddr,
    headers: Vec<(String, String)>,
    agent: ureq::Agent,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self::with_patience(address, PATIENCE)
    }

    pub fn with_patience(address: SocketAddr, patience: Duration) -> Self {
        let settings = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = settings.max_idle_connections(0).timeout_global(Some(patience)).build().into();
        Self { address, headers: Vec::new(), agent }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A client that also sends this header.
    pub fn with_header(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.call("GET", path, b"")
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.call("POST", path, body.to_string().as_bytes())
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Answer {
        self.call("DELETE", path, b"")
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Answer {
        let mut request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        let (head, mut body) = match self.agent.run(request.body(body).unwrap()) {
            Ok(answer) => answer.into_parts(),
            Err(error) => panic!("{method} {path}: {error}"),
        };
        Answer { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string().unwrap() }
    }
}

impl Answer {
    /// Asserts the status, and returns the body.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).expect("the body is JSON")
    }

    /// Asserts that this is the error envelope with this status and code, and returns its `cause`.
    #[track_caller]
    pub fn error(&self, status: u16, code: &str) -> String {
        let error = &self.json(status)["error"];
        assert_eq!(error["code"], code, "{error}");
        for field in ["message", "cause", "remediation"] {
            assert!(error[field].as_str().is_some_and(|text| !text.is_empty()), "no {field} in {error}");
        }
        error["cause"].as_str().unwrap().to_owned()
    }
}
