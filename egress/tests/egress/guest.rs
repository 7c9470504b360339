//! The end of a DNS stream that a core would hold.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use ringway_egress::{Egress, Framing};
use ringway_relay::pipe::pipe;
use ringway_relay::{Conduit, Reactor, Reads, RingSize};
use ringway_tunnel::capsule;
use rustix::io::Errno;

use crate::bench::{eventually, wait_for};

thread_local! {
    static REACTOR: RefCell<Reactor> = RefCell::new(Reactor::new(RingSize::Small).unwrap());
}

pub fn name(text: &str) -> Name {
    Name::from_labels(text.split('.').map(str::as_bytes)).unwrap()
}

pub fn query(text: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(name(text), kind));
    message
}

pub struct Guest {
    pub conduit: Conduit,
    framing: Framing,
    decoder: capsule::Decoder,
    partial: Vec<u8>,
    messages: VecDeque<Vec<u8>>,
}

impl Guest {
    pub fn open(egress: &Arc<Egress>, framing: Framing) -> Option<Self> {
        let (near, far) = pipe();
        let (conduit, decoder) = (Conduit::Pipe(near), capsule::Decoder::default());
        let guest = Self { conduit, framing, decoder, partial: Vec::new(), messages: VecDeque::new() };
        egress.serve_dns(far, framing).then_some(guest)
    }

    pub fn framed(&self, message: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.framing {
            Framing::Tcp => bytes.extend((message.len() as u16).to_be_bytes().iter().chain(message)),
            Framing::Capsules => capsule::encode(message, &mut bytes),
        }
        bytes
    }

    pub fn write(&self, mut bytes: &[u8]) {
        eventually("the stream takes the bytes", || {
            bytes = &bytes[self.conduit.send(bytes).unwrap_or(0)..];
            bytes.is_empty()
        });
    }

    pub fn send(&self, message: &Message) {
        self.write(&self.framed(&message.to_vec().unwrap()));
    }

    /// `Ok(None)` at FIN.
    pub fn next(&mut self) -> Result<Option<Vec<u8>>, Errno> {
        while self.messages.is_empty() {
            let bytes = wait_for("the resolver sends or closes", || {
                let (mut reads, mut got) = (Reads::default(), Err(Errno::AGAIN));
                reads.push((), &self.conduit, 1 << 16);
                REACTOR.with_borrow_mut(|reactor| {
                    reads.run(reactor, |_, (), bytes, _| got = bytes.map(Vec::from))
                });
                (got != Err(Errno::AGAIN)).then_some(got)
            })?;
            if bytes.is_empty() {
                return Ok(None);
            } else if self.framing == Framing::Capsules {
                self.decoder.feed(&bytes, |datagram| self.messages.push_back(datagram.into())).unwrap();
                continue;
            }
            self.partial.extend(bytes);
            while let [high, low, rest @ ..] = &self.partial[..]
                && let Some(message) = rest.get(..u16::from_be_bytes([*high, *low]).into())
            {
                self.messages.push_back(message.into());
                self.partial.drain(..2 + message.len());
            }
        }
        Ok(self.messages.pop_front())
    }

    pub fn receive(&mut self) -> Message {
        Message::from_vec(&self.next().unwrap().unwrap()).unwrap()
    }

    pub fn ask(&mut self, query: &Message) -> Message {
        self.send(query);
        let answer = self.receive();
        assert_eq!(answer.id, query.id);
        answer
    }
}
