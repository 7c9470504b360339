//! A client's TLS records (RFC 8446 §5.1), for as long as a ClientHello may come in them.
//!
//! A server that answers the first hello with a HelloRetryRequest reads a second, and may take the name from
//! that. So the records are followed until the server has answered otherwise, or a second hello has passed.

use super::hello::{self, number};
use crate::Spoken;
use crate::limits::{MAX_HELD_RECORD_BYTES, MAX_HELLO_BYTES, MIN_HELLO_BYTES};
use crate::reader::{Context, Held, Next, Reader, take};

const RECORD_HEADER_BYTES: usize = 5;
const MESSAGE_HEADER_BYTES: usize = 4;

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
const ACCESS_DENIED: u8 = 49;
const DECODE_ERROR: u8 = 50;

/// A ServerHello's record up to the first bytes of its random, and what those are in a HelloRetryRequest.
const REPLY_BYTES: usize = RECORD_HEADER_BYTES + MESSAGE_HEADER_BYTES + 2 + RETRY.len();
const RETRY: [u8; 8] = [0xcf, 0x21, 0xad, 0x74, 0xe5, 0x9a, 0x61, 0x11];

/// Whether a record may start so. Servers skip some that are not a handshake's, such as warnings.
pub(super) fn is_type(byte: u8) -> bool {
    (20..=24).contains(&byte)
}

#[derive(Default)]
pub(super) struct Records {
    held: Held,
    /// This record's, as far as it has come.
    header: Vec<u8>,
    left_bytes: usize,
    /// This handshake message, as far as it has come.
    message: Vec<u8>,
    is_hello: bool,
    has_passed_hello: bool,
    /// The start of what the server has said to that.
    reply: Vec<u8>,
}

impl Records {
    fn is_in_record(&self) -> bool {
        self.header.len() == RECORD_HEADER_BYTES
    }

    fn hold<'a>(&mut self, input: &mut &'a [u8], most: usize) -> &'a [u8] {
        let bytes = take(input, most);
        self.held.push(bytes);
        bytes
    }

    fn read_header(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        let bytes = self.hold(input, 1);
        self.header.extend_from_slice(bytes);
        match self.header[..] {
            [kind] if !is_type(kind) => return self.give_up(context),
            // Servers hardly look at a first record's version. Go's takes any below this.
            [_, 0x10..=0xff] => return self.give_up(context),
            [kind, _, _, high, low] => {
                self.left_bytes = number(&[high, low]);
                self.pass(0);
                if kind != HANDSHAKE && !self.is_hello {
                    self.held.finish(context.output);
                }
            }
            _ => {}
        }
        Next::GoOn
    }

    fn read_message(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        let missing_bytes =
            self.body_bytes().map_or(1, |body| MESSAGE_HEADER_BYTES + body - self.message.len());
        let bytes = self.hold(input, missing_bytes.min(self.left_bytes));
        self.message.extend_from_slice(bytes);
        // With an odd version, it takes a likely length to make it clear.
        self.is_hello |= self.message[0] == CLIENT_HELLO && matches!(self.header[1..3], [3, 1..=4]);
        self.pass(bytes.len());
        match (self.message[0], self.body_bytes()) {
            (0 | CLIENT_HELLO, None) => {}
            // A HelloRequest, which a peer may ignore.
            (0, Some(0)) => self.message.clear(),
            (CLIENT_HELLO, Some(body @ MIN_HELLO_BYTES..=MAX_HELLO_BYTES)) => {
                self.is_hello = true;
                if self.message.len() == MESSAGE_HEADER_BYTES + body {
                    return self.on_hello(context);
                }
            }
            _ => return self.give_up(context),
        }
        Next::GoOn
    }

    fn body_bytes(&self) -> Option<usize> {
        self.message.get(1..MESSAGE_HEADER_BYTES).map(number)
    }

    fn on_hello(&mut self, context: &mut Context<'_>) -> Next {
        let message = std::mem::take(&mut self.message);
        let Some(names) = hello::names(&message[MESSAGE_HEADER_BYTES..]) else { return alert(DECODE_ERROR) };
        if !names.iter().all(|name| name.is_empty() || (context.allows)(Spoken::Tls, name)) {
            return alert(ACCESS_DENIED);
        }
        self.held.finish(context.output);
        self.is_hello = false;
        if std::mem::replace(&mut self.has_passed_hello, true) { Next::Raw } else { Next::GoOn }
    }

    /// At bytes that no server would read on from.
    fn give_up(&mut self, context: &mut Context<'_>) -> Next {
        if self.is_hello {
            return alert(DECODE_ERROR);
        }
        self.held.finish(context.output);
        Next::Raw
    }

    fn server_has_taken_hello(&self) -> bool {
        match &self.reply[..] {
            [HANDSHAKE, _, _, high, low, SERVER_HELLO, _, _, _, _, _, random @ ..] => {
                random.len() == RETRY.len() && random != RETRY && number(&[*high, *low]) >= REPLY_BYTES
            }
            _ => false,
        }
    }
}

impl Reader for Records {
    fn run(&self) -> u64 {
        let is_skipped = self.is_in_record() && self.header[0] != HANDSHAKE && !self.is_hello;
        if is_skipped { self.left_bytes as u64 } else { 0 }
    }

    fn pass(&mut self, bytes: usize) {
        self.left_bytes -= bytes;
        if self.left_bytes == 0 {
            self.header.clear();
        }
    }

    fn review(&mut self, context: &mut Context<'_>) -> Next {
        if self.server_has_taken_hello() && !self.is_hello { self.give_up(context) } else { Next::GoOn }
    }

    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        // No server acts on a hello without its last byte.
        if self.held.bytes().len() >= MAX_HELD_RECORD_BYTES {
            self.held.finish(context.output);
        }
        if !self.is_in_record() {
            self.read_header(input, context)
        } else if self.header[0] == HANDSHAKE {
            self.read_message(input, context)
        } else {
            let bytes = self.hold(input, self.left_bytes);
            self.pass(bytes.len());
            Next::GoOn
        }
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        if client_has_ended {
            return self.give_up(context);
        } else if !self.is_hello {
            self.held.finish(context.output);
        }
        Next::GoOn
    }

    fn kept_bytes(&self) -> usize {
        self.held.bytes().len() + self.message.len()
    }

    fn holds_bytes(&self) -> bool {
        self.held.holds_bytes()
    }

    fn speaks(&self) -> Spoken {
        Spoken::Tls
    }

    fn wanted_from_server(&self) -> usize {
        if self.has_passed_hello { REPLY_BYTES - self.reply.len() } else { 0 }
    }

    fn read_from_server(&mut self, mut bytes: &[u8]) {
        self.reply.extend_from_slice(take(&mut bytes, self.wanted_from_server()));
    }
}

/// A fatal one.
fn alert(description: u8) -> Next {
    Next::Cut(vec![ALERT, 3, 3, 0, 2, 2, description])
}
