//! One side of a vsock device: its connections, on top of its rings.

mod incoming;
mod outgoing;

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;

use crate::connection::Connection;
use crate::limits::{MAX_CONNECTIONS, MAX_PENDING_RESETS};
use crate::link::{Arrival, Channel, Link, Need};
use crate::packet::{Address, Header, shutdown};
use crate::rings::Rings;
use crate::span::Span;

/// Ports that we dial from. Linux keeps those below for listeners.
const FIRST_DIALLING_PORT: u32 = 1024;

struct Entry {
    channel: Channel,
    connection: Connection,
    /// A claim failed for want of credit, when there was this much.
    starved_at: Option<usize>,
}

pub struct Endpoint<R> {
    rings: R,
    /// We listen at `local` and dial `peer`.
    local: Address,
    peer: Address,
    entries: Vec<Entry>,
    next_channel: u64,
    /// Resets for connections that no longer exist.
    resets: VecDeque<Header>,
    arrivals: VecDeque<Arrival>,
    /// Something could not be sent for want of an empty buffer.
    wants_empty: bool,
    packets_unreleased: usize,
    loan: outgoing::Loan,
    /// The spans of the one buffer being looked at.
    scratch: Vec<Span>,
}

impl<R: Rings> Endpoint<R> {
    /// An endpoint that listens at `local` and dials `peer`, and talks to no other context id.
    pub fn new(rings: R, local: Address, peer: Address) -> Self {
        Self {
            rings,
            local,
            peer,
            entries: Vec::new(),
            next_channel: 0,
            resets: VecDeque::new(),
            arrivals: VecDeque::new(),
            wants_empty: false,
            packets_unreleased: 0,
            loan: outgoing::Loan::default(),
            scratch: Vec::new(),
        }
    }

    pub fn rings(&self) -> &R {
        &self.rings
    }

    pub fn rings_mut(&mut self) -> &mut R {
        &mut self.rings
    }

    /// Connections that exist, those that are still closing included.
    pub fn connection_count(&self) -> usize {
        self.entries.len()
    }

    /// Ends our direction of a channel, and leaves the peer's open.
    pub fn end(&mut self, channel: Channel) {
        if let Some(index) = self.position(channel) {
            self.entries[index].connection.shut_down(shutdown::SEND);
        }
    }

    /// Forgets every connection, because the peer has: its driver was reset, or it is gone.
    pub fn forget_all(&mut self) {
        self.resets.clear();
        while !self.entries.is_empty() {
            self.remove(0, false);
        }
    }

    /// Has the peer confirm every connection. It resets those that it does not know.
    pub fn confirm_all(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.connection.announce());
    }

    fn position(&self, channel: Channel) -> Option<usize> {
        self.entries.iter().position(|entry| entry.channel == channel)
    }

    /// Adds a connection if there is a place, or one can be taken from a peer that never finished closing.
    fn insert(&mut self, connection: Connection) -> Option<Channel> {
        if self.entries.len() == MAX_CONNECTIONS {
            self.remove(self.entries.iter().position(|entry| entry.connection.is_closing())?, true);
        }
        let channel = Channel(self.next_channel);
        self.next_channel += 1;
        self.entries.push(Entry { channel, connection, starved_at: None });
        Some(channel)
    }

    fn remove(&mut self, index: usize, owes_reset: bool) {
        let Entry { channel, connection, .. } = self.entries.remove(index);
        if !connection.is_closing() {
            self.arrivals.push_back(Arrival::Closed(channel));
        }
        if owes_reset {
            self.resets.push_back(connection.reset_packet());
        }
    }

    /// Whether there is a place for the reset that any packet may call for.
    fn can_answer(&self) -> bool {
        self.resets.len() < MAX_PENDING_RESETS
    }
}

impl<R: Rings> Link for Endpoint<R> {
    fn connect(&mut self) -> io::Result<Channel> {
        // The top port means "any".
        let port =
            FIRST_DIALLING_PORT + (self.next_channel % u64::from(u32::MAX - FIRST_DIALLING_PORT)) as u32;
        let connection = Connection::dial(Address { port, ..self.local }, self.peer);
        self.can_answer()
            .then(|| self.insert(connection))
            .flatten()
            .ok_or_else(|| io::Error::other("too many vsock connections"))
    }

    fn close(&mut self, channel: Channel) {
        if let Some(index) = self.position(channel) {
            let connection = &mut self.entries[index].connection;
            connection.shut_down(shutdown::BOTH);
            if !connection.is_open() {
                self.remove(index, true);
            }
        }
        self.arrivals.retain(|arrival| match *arrival {
            Arrival::Connected(other) | Arrival::Accepted(other) | Arrival::Data(other) => other != channel,
            Arrival::Ended(other) | Arrival::Closed(other) => other != channel,
            Arrival::Room => true,
        });
    }

    fn has_arrival(&self) -> bool {
        !self.arrivals.is_empty()
            || (self.can_answer() && self.rings.has_filled())
            || (self.wants_empty && self.rings.has_empty())
    }

    fn receive(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        self.next_arrival(spans)
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.packets_unreleased) > 0 {
            self.rings.release_filled();
        }
    }

    fn claim(&mut self, channel: Channel, need: Need, spans: &mut Vec<Span>) -> usize {
        self.position(channel).map_or(0, |index| self.lend(index, need, spans))
    }

    fn commit(&mut self, channel: Channel, used: &[usize]) {
        if let Some(index) = self.position(channel) {
            self.send_loan(index, used);
        }
    }

    fn publish(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>)) {
        self.send_owed();
        self.rings.notify(signal);
    }

    fn arm(&mut self) {
        self.rings.arm(self.wants_empty);
    }

    fn disarm(&mut self) {
        self.rings.disarm();
    }
}
