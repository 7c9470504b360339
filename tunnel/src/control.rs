//! The messages on the control stream: one JSON object a line.
//!
//! A reader ignores message types and fields that it does not know, so either end may be the newer.

use serde::{Deserialize, Serialize};

use crate::limits::MAX_MESSAGE_BYTES;
use crate::stdio::Size;

/// The authority of the `CONNECT` stream that carries these messages.
pub const AUTHORITY: &str = "control.ringway.invalid:1";

/// What a proxy that has no session asks an agent for, to have it start one.
pub const KNOCK_AUTHORITY: &str = "knock.ringway.invalid:1";

/// The protocol version that this build speaks. Both ends use the lower of their two.
pub const VERSION: u32 = 1;

/// The most ports that one [`Message::Ports`] lists.
pub const MAX_PORTS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    /// The first message of each end. The agent speaks first.
    Hello { version: u32 },
    /// From the agent: everything that listens now. `scan` repeats the id of the newest
    /// [`Message::ScanPorts`] received before the list was made, or is 0.
    Ports { ports: Vec<Port>, scan: u64 },
    /// From the agent: the command ended. Death by signal N is 128 + N.
    Exit { code: i32 },
    /// From the proxy: send [`Message::Ports`] now, changed or not.
    ScanPorts { id: u64 },
    /// From the proxy, in each session and at each change: whether anybody waits to hear of ports unasked.
    WatchPorts { wanted: bool },
    /// From the proxy: signal the command.
    Signal { number: i32 },
    /// From the proxy: the size of the command's terminal.
    Resize(Size),
    /// From the proxy, at the start of each session: the host's time of day.
    Clock { unix_us: u64 },
    /// From the proxy, straight after its hello: for this session, write at most so much to a vsock socket at once.
    LimitWrites { bytes: u32 },
    /// From the proxy, at the start of each session and at each change: all the host ports that are granted.
    HostPorts { id: u64, ports: Vec<u16> },
    /// From the agent: it listens on the ports of that message and no others, less those that it could not bind.
    HostPortsOpen { id: u64, busy: Vec<u16> },
    /// From the agent: the guest has no egress, whatever its policy, because its kernel refused a step.
    NoEgress { reason: String },
    /// A message from a later version.
    #[serde(other)]
    Unknown,
}

/// A port that listens in the guest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Port {
    pub port: u16,
    /// `tcp`. The guest chooses this text.
    pub protocol: String,
    /// The listening program's name, empty if unknown. The guest chooses this text.
    pub process: String,
}

impl Message {
    /// The message as it travels, with its newline.
    pub fn encode(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).expect("a message has only string keys");
        line.push(b'\n');
        line
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MessageError {
    #[error("a control message is longer than {MAX_MESSAGE_BYTES} bytes")]
    TooLong,
    #[error("a control message is malformed")]
    Malformed,
}

/// Cuts the control stream's bytes into messages.
#[derive(Debug, Default)]
pub struct Decoder {
    line: Vec<u8>,
}

impl Decoder {
    /// Takes the stream's next bytes, and calls `deliver` with each message that they complete.
    pub fn feed(&mut self, bytes: &[u8], mut deliver: impl FnMut(Message)) -> Result<(), MessageError> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            if self.line.len() + piece.len() > MAX_MESSAGE_BYTES {
                return Err(MessageError::TooLong);
            }
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                deliver(serde_json::from_slice(&self.line).map_err(|_| MessageError::Malformed)?);
                self.line.clear();
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> Result<Vec<Message>, MessageError> {
        let (mut decoder, mut messages) = (Decoder::default(), Vec::new());
        for piece in bytes.chunks(7) {
            decoder.feed(piece, |message| messages.push(message))?;
        }
        Ok(messages)
    }

    /// Agents outlive proxies, so these lines must be understood for ever.
    #[test]
    fn version_one_keeps_its_spelling() {
        let port = Port { port: 80, protocol: "tcp".into(), process: "a\nb".into() };
        for (line, message) in [
            (r#"{"type":"hello","version":1}"#, Message::Hello { version: 1 }),
            (
                r#"{"type":"ports","ports":[{"port":80,"protocol":"tcp","process":"a\nb"}],"scan":3}"#,
                Message::Ports { ports: vec![port], scan: 3 },
            ),
            (r#"{"type":"exit","code":137}"#, Message::Exit { code: 137 }),
            (r#"{"type":"scan_ports","id":3}"#, Message::ScanPorts { id: 3 }),
            (r#"{"type":"host_ports","id":2,"ports":[22]}"#, Message::HostPorts { id: 2, ports: vec![22] }),
            (
                r#"{"type":"host_ports_open","id":2,"busy":[]}"#,
                Message::HostPortsOpen { id: 2, busy: vec![] },
            ),
            (r#"{"type":"no_egress","reason":"a"}"#, Message::NoEgress { reason: "a".into() }),
            (r#"{"type":"watch_ports","wanted":false}"#, Message::WatchPorts { wanted: false }),
            (r#"{"type":"signal","number":15}"#, Message::Signal { number: 15 }),
            (r#"{"type":"resize","rows":24,"columns":80}"#, Message::Resize(Size { rows: 24, columns: 80 })),
            (
                r#"{"type":"clock","unix_us":1700000000000000}"#,
                Message::Clock { unix_us: 17 * 10u64.pow(14) },
            ),
        ] {
            assert_eq!(message.encode(), format!("{line}\n").into_bytes());
            assert_eq!(decode(&message.encode()), Ok(vec![message]));
        }
    }

    #[test]
    fn later_types_and_fields_are_tolerated() {
        let lines = b"{\"type\":\"later\",\"x\":[1]}\n{\"type\":\"hello\",\"version\":9,\"more\":true}\n";
        assert_eq!(decode(lines), Ok(vec![Message::Unknown, Message::Hello { version: 9 }]));
    }

    #[test]
    fn bad_lines_are_errors() {
        assert_eq!(decode(b"{\"type\":\"exit\"}\n"), Err(MessageError::Malformed));
        assert_eq!(decode(&vec![b' '; MAX_MESSAGE_BYTES + 1]), Err(MessageError::TooLong));
    }
}
