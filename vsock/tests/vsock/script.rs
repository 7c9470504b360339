//! The host's endpoint, facing a guest whose every packet the test writes.

use ringway_vsock::packet::{Address, HEADER_BYTES, Header, TYPE_STREAM, op};
use ringway_vsock::{Arrival, Channel, Cursor, Endpoint, GUEST_CID, Link, Need, Rings};

use crate::rings::{Layout, MemoryRings};
use crate::{GUEST, HOST};

/// The credit that the guest gives unless a test says otherwise.
pub const GUEST_BUF_ALLOC: u32 = 256 << 10;

pub struct Script {
    pub host: Endpoint<MemoryRings>,
    pub guest: MemoryRings,
    /// Payload that the host has received, on any channel.
    pub received: Vec<u8>,
}

/// A packet without payload from the guest's `port` to the host's listener.
pub fn packet(port: u32, op: u16) -> Header {
    let src = Address { cid: GUEST_CID, port };
    Header { src, dst: HOST, kind: TYPE_STREAM, op, buf_alloc: GUEST_BUF_ALLOC, ..Header::default() }
}

impl Script {
    /// With 4 KiB buffers, as Linux offers.
    pub fn new() -> Self {
        Self::with_buffers(&vec![vec![HEADER_BYTES + 4096]; 128])
    }

    pub fn with_buffers(offered_to_host: &[Layout]) -> Self {
        let transmit = vec![vec![HEADER_BYTES, 65 << 10]; 8];
        let [host, guest] = MemoryRings::pair([offered_to_host, &transmit]);
        Self { host: Endpoint::new(host, HOST, GUEST), guest, received: Vec::new() }
    }

    /// Has the guest dial from `port`, and the host accept.
    pub fn accept(&mut self, port: u32) -> Channel {
        let [Arrival::Accepted(channel)] = self.tell(packet(port, op::REQUEST))[..] else {
            panic!("not accepted")
        };
        assert_eq!(self.heard_ops(), [op::RESPONSE]);
        channel
    }

    /// Queues any bytes as a packet, if the host has left a buffer for them.
    pub fn post(&mut self, parts: &[&[u8]]) -> bool {
        let mut spans = Vec::new();
        if !self.guest.pop_empty(&mut spans) {
            return false;
        }
        let mut buffer = Cursor::new(&spans);
        parts.iter().for_each(|part| buffer.copy_from(part));
        self.guest.push(&[parts.iter().map(|part| part.len() as u32).sum()]);
        true
    }

    pub fn tell(&mut self, header: Header) -> Vec<Arrival> {
        self.tell_with(header, &[])
    }

    pub fn tell_with(&mut self, header: Header, payload: &[u8]) -> Vec<Arrival> {
        assert!(self.post(&[&header.encode(), payload]));
        self.run()
    }

    pub fn send(&mut self, port: u32, payload: &[u8]) -> Vec<Arrival> {
        self.tell_with(Header { len: payload.len() as u32, ..packet(port, op::RW) }, payload)
    }

    /// Runs the host until it would sleep.
    pub fn run(&mut self) -> Vec<Arrival> {
        let (mut arrivals, mut spans) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            while let Some(arrival) = self.host.receive(&mut spans) {
                if let Arrival::Data(_) = arrival {
                    Cursor::new(&spans).append_to(usize::MAX, &mut self.received);
                }
                arrivals.push(arrival);
            }
            self.host.release();
            self.host.publish(&mut |_| {});
            if !self.host.has_arrival() {
                return arrivals;
            }
        }
        panic!("the host never sleeps");
    }

    /// Has the host send as many of `bytes` as it can at once, whatever its buffers hold.
    pub fn write(&mut self, channel: Channel, bytes: usize) -> usize {
        let room = self.host.claim(channel, Need { least: 1, enough: bytes, most: bytes }, &mut Vec::new());
        self.host.commit(channel, &[room][..usize::from(room > 0)]);
        self.host.publish(&mut |_| {});
        room
    }

    /// Takes the host's packets, and gives their buffers back.
    pub fn heard(&mut self) -> Vec<Header> {
        let (mut headers, mut spans, mut bytes) = (Vec::new(), Vec::new(), [0; HEADER_BYTES]);
        while self.guest.pop_filled(&mut spans) {
            let mut packet = Cursor::new(&spans);
            packet.copy_to(&mut bytes);
            headers.push(Header::decode(&bytes));
            assert_eq!(Header::decode(&bytes).len as usize, packet.remaining());
            spans.clear();
        }
        self.guest.release_filled();
        headers
    }

    pub fn heard_ops(&mut self) -> Vec<u16> {
        self.heard().iter().map(|header| header.op).collect()
    }
}
