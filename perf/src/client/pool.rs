//! Requests to a [`Site`] over a pool of connections, each of which is made anew when the server ends it.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;

use super::Latencies;
use super::metronome::Metronome;
use super::site::Site;
use super::wire::{Wire, is_reset};
use crate::deadline::{STALL, check_interrupt, stalled};
use crate::os;

const METRONOME: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub struct Request {
    pub serial: u64,
    /// Its latency counts from here.
    pub due: Instant,
}

/// What has become of the requests.
pub struct Tally {
    pub latencies: Latencies,
    /// Those that the server turned away unread. They are sent again, and their clocks run on.
    pub returned: VecDeque<Request>,
}

impl Tally {
    pub fn new() -> Self {
        Self { latencies: Latencies::new(), returned: VecDeque::new() }
    }

    pub fn answer(&mut self, request: Request) {
        self.latencies.record(request.due.elapsed());
    }
}

/// The client's end of one connection, in some version of HTTP. It does no I/O.
pub trait Conversation {
    /// Its name in a TLS handshake.
    const PROTOCOL: &str;

    fn begin(site: &Site, output: &mut Vec<u8>) -> Self;
    fn has_room(&self) -> bool;
    fn ask(&mut self, site: &Site, request: Request, output: &mut Vec<u8>);
    fn hear(&mut self, site: &Site, bytes: &[u8], output: &mut Vec<u8>, tally: &mut Tally) -> Result<()>;
    /// Whether it takes no more requests, and awaits no answer.
    fn is_over(&self) -> bool;
    /// The connection has ended, in order or by a reset. Fails if that cuts an answer short.
    fn end(&mut self, is_orderly: bool, tally: &mut Tally) -> Result<()>;
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each answer makes room for the next request.
    Closed,
    /// So many a second. One that finds no room waits, and that counts in its latency.
    Fixed(u32),
}

pub struct Pool<C> {
    site: Site,
    poller: OwnedFd,
    slots: Vec<Option<(Wire, C)>>,
    /// The slots that may have room, with the last one used on top, and for each slot whether it is there.
    ready: Vec<usize>,
    is_ready: Vec<bool>,
    serial: u64,
    buffer: Vec<u8>,
}

impl<C: Conversation> Pool<C> {
    /// Connections are made as they are needed.
    pub fn new(site: &Site, connections: usize) -> Result<Self> {
        os::need_descriptors(connections)?;
        Ok(Self {
            site: site.offering(&[C::PROTOCOL]),
            poller: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            slots: (0..connections).map(|_| None).collect(),
            ready: (0..connections).collect(),
            is_ready: vec![true; connections],
            serial: 0,
            buffer: vec![0; 64 << 10],
        })
    }

    /// Asks for `duration`, and awaits the last answers.
    pub fn drive(&mut self, pace: Pace, duration: Duration) -> Result<Latencies> {
        let (mut tally, mut events) = (Tally::new(), Vec::with_capacity(self.slots.len() + 1));
        let metronome = match pace {
            Pace::Closed => None,
            Pace::Fixed(rate) => Some(Metronome::start(rate, duration)?),
        };
        if let Some(metronome) = &metronome {
            epoll::add(&self.poller, metronome, EventData::new_u64(METRONOME), EventFlags::IN)?;
        }
        let (first, timeout, end) = (self.serial, STALL.try_into()?, Instant::now() + duration);
        let next_due = |asked: u64| match &metronome {
            Some(metronome) => (asked < metronome.due()).then(|| metronome.time_of(asked)),
            None => Some(Instant::now()).filter(|&now| now < end),
        };
        // However short the time, every connection of a closed loop is made and asked.
        let first_due = |asked| if metronome.is_some() { next_due(asked) } else { Some(Instant::now()) };
        self.dispatch(&mut tally, |serial| first_due(serial - first))?;
        let (mut answered, mut last_answer) = (0, Instant::now());
        while answered < metronome.as_ref().map_or(self.serial - first, |metronome| metronome.total) {
            check_interrupt()?;
            if metronome.as_ref().map_or(last_answer, |it| it.time_of(answered)).elapsed() >= STALL {
                let unanswered = self.serial - first - answered;
                return Err(stalled().context(format!("{unanswered} requests are unanswered")));
            }
            retry_on_intr(|| epoll::wait(&self.poller, spare_capacity(&mut events), Some(&timeout)))?;
            for event in events.drain(..) {
                match event.data.u64() {
                    METRONOME => metronome.iter().for_each(Metronome::acknowledge),
                    slot => self.serve(slot as usize, event.flags, &mut tally)?,
                }
                self.dispatch(&mut tally, |serial| next_due(serial - first))?;
            }
            if tally.latencies.count() > answered {
                (answered, last_answer) = (tally.latencies.count(), Instant::now());
            }
        }
        Ok(tally.latencies)
    }

    pub fn ask_once(&mut self) -> Result<()> {
        self.drive(Pace::Fixed(1), Duration::ZERO).map(drop)
    }

    /// Sends requests while there is room. `due` says since when the one with a serial is due, if it is.
    fn dispatch(&mut self, tally: &mut Tally, due: impl Fn(u64) -> Option<Instant>) -> Result<()> {
        while let Some(&slot) = self.ready.last() {
            let mut has_more = true;
            while has_more && self.slots[slot].as_ref().is_none_or(|(_, it)| it.has_room()) {
                let request = tally.returned.pop_front().or_else(|| {
                    let request = Request { serial: self.serial, due: due(self.serial)? };
                    self.serial += 1;
                    Some(request)
                });
                has_more = request.is_some();
                request.map(|request| self.ask(slot, request)).transpose()?;
            }
            self.flush(slot)?;
            if !has_more {
                break;
            }
            self.ready.pop();
            self.is_ready[slot] = false;
        }
        Ok(())
    }

    fn ask(&mut self, slot: usize, request: Request) -> Result<()> {
        let (wire, conversation) = match &mut self.slots[slot] {
            Some(connection) => connection,
            empty => {
                let mut wire = Wire::connect(&self.site)?;
                let interest = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
                epoll::add(&self.poller, &wire.stream, EventData::new_u64(slot as u64), interest)?;
                let conversation = C::begin(&self.site, &mut wire.output);
                empty.insert((wire, conversation))
            }
        };
        conversation.ask(&self.site, request, &mut wire.output);
        Ok(())
    }

    fn flush(&mut self, slot: usize) -> Result<()> {
        let Some((wire, _)) = &mut self.slots[slot] else { return Ok(()) };
        match wire.flush().with_context(|| format!("sending to {}", self.site.address)) {
            // The poller reports that too, after any answers that came before it.
            Err(error) if is_reset(&error) => Ok(()),
            outcome => outcome,
        }
    }

    fn serve(&mut self, slot: usize, flags: EventFlags, tally: &mut Tally) -> Result<()> {
        let Some((wire, conversation)) = &mut self.slots[slot] else { return Ok(()) };
        let hear = |bytes: &[u8], output: &mut Vec<u8>| conversation.hear(&self.site, bytes, output, tally);
        let ending = match wire.receive(flags.contains(EventFlags::RDHUP), &mut self.buffer, hear) {
            Err(error) if is_reset(&error) => Some(false),
            outcome => outcome?.then_some(true),
        };
        ending.map(|is_orderly| conversation.end(is_orderly, tally)).transpose()?;
        if ending.is_some() || conversation.is_over() {
            self.slots[slot] = None;
        } else if self.is_ready[slot] || !conversation.has_room() {
            return self.flush(slot);
        }
        // The next dispatch starts with it, and sends its output together with the new requests.
        if !std::mem::replace(&mut self.is_ready[slot], true) {
            self.ready.push(slot);
        }
        Ok(())
    }
}
