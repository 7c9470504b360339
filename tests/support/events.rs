//! A reader of `/v1/events`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Instant;

use serde_json::Value;

use super::{Daemon, PATIENCE, dial};

pub struct Events {
    pub head: String,
    /// That of the last event that was read.
    pub last_id: String,
    stream: BufReader<TcpStream>,
}

impl Daemon {
    /// Returns once the answer's head has come. `query` starts with its `?`, and each of `headers` ends its line.
    #[track_caller]
    pub fn events(&self, query: &str, headers: &str) -> Events {
        let mut stream = dial(self.api.address());
        // HTTP/1.0 has no chunks.
        write!(stream, "GET /v1/events{query} HTTP/1.0\r\nHost: localhost\r\n{headers}\r\n").unwrap();
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(stream.read_line(&mut head).unwrap(), 0, "{head}");
        }
        assert_eq!(head.split(' ').nth(1), Some("200"), "{head}");
        Events { head, last_id: String::new(), stream }
    }
}

impl Events {
    /// The data of the next event of this type. Those before it are dropped.
    #[track_caller]
    pub fn wait_for(&mut self, name: &str) -> Value {
        self.find(|event| event["type"] == name).unwrap_or_else(|| panic!("the stream ended before {name}"))
    }
}

/// Each event's data, until the stream ends.
impl Iterator for Events {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        let (began, mut name, mut data) = (Instant::now(), String::new(), Value::Null);
        for line in (&mut self.stream).lines() {
            assert!(began.elapsed() < PATIENCE, "timed out waiting for an event");
            match line.unwrap().split_once(": ") {
                Some(("id", id)) => self.last_id = id.into(),
                Some(("event", event)) => name = event.into(),
                Some(("data", json)) => data = serde_json::from_str(json).unwrap(),
                _ if data.is_null() => {}
                _ => {
                    assert_eq!(data["type"], name);
                    return Some(data);
                }
            }
        }
        None
    }
}
