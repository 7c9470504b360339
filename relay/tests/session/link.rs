//! A link whose other end is the test.

#![allow(unsafe_code)]

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::BorrowedFd;

use ringway_vsock::{Arrival, Channel, Link, Need, Span};

#[derive(Default)]
pub struct ScriptedLink {
    pub arrivals: VecDeque<(Arrival, Vec<u8>)>,
    /// What the relay has sent on each open channel.
    pub sent: HashMap<Channel, Vec<u8>>,
    pub dialled: Vec<Channel>,
    /// Channels that have no room.
    pub deaf: Vec<Channel>,
    next_channel: u64,
    received: Vec<Vec<u8>>,
    claimed: Vec<Vec<u8>>,
}

impl ScriptedLink {
    pub fn open(&mut self, arrival: fn(Channel) -> Arrival) -> Channel {
        self.next_channel += 1;
        let channel = Channel(self.next_channel);
        self.sent.insert(channel, Vec::new());
        self.arrivals.push_back((arrival(channel), Vec::new()));
        channel
    }
}

fn lend(mut bytes: Vec<u8>, loans: &mut Vec<Vec<u8>>) -> Span {
    // SAFETY: `loans` keeps the bytes, untouched, until the loan ends.
    let span = unsafe { Span::new(bytes.as_mut_ptr(), bytes.len()) };
    loans.push(bytes);
    span
}

impl Link for ScriptedLink {
    fn connect(&mut self) -> io::Result<Channel> {
        let channel = self.open(Arrival::Connected);
        self.dialled.push(channel);
        Ok(channel)
    }

    fn close(&mut self, channel: Channel) {
        self.sent.remove(&channel);
    }

    fn has_arrival(&self) -> bool {
        !self.arrivals.is_empty()
    }

    fn receive(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        let (arrival, bytes) = self.arrivals.pop_front()?;
        *spans = vec![lend(bytes, &mut self.received)];
        Some(arrival)
    }

    fn release(&mut self) {
        self.received.clear();
    }

    fn claim(&mut self, channel: Channel, need: Need, spans: &mut Vec<Span>) -> usize {
        if self.deaf.contains(&channel) {
            return 0;
        }
        spans.push(lend(vec![0; need.enough], &mut self.claimed));
        need.enough
    }

    fn commit(&mut self, channel: Channel, used: &[usize]) {
        for (claim, &bytes) in self.claimed.drain(..).zip(used) {
            self.sent.get_mut(&channel).expect("the channel is open").extend(&claim[..bytes]);
        }
    }

    fn publish(&mut self, _: &mut dyn FnMut(BorrowedFd<'_>)) {}

    fn arm(&mut self) {}

    fn disarm(&mut self) {}
}
