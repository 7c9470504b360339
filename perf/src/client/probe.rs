//! Small echoes on one connection, sent on schedule whether or not the earlier ones are back.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::Latencies;
use super::flood::Flood;
use super::metronome::Metronome;
use crate::deadline::{STALL, check_interrupt, stalled};
use crate::protocol::{REQUEST_BYTES, Service, exchange, finish_empty, request, unless_blocked};

const REQUEST: u64 = REQUEST_BYTES as u64;
/// The most that one read or write moves.
const BATCH_BYTES: usize = 64 * REQUEST_BYTES;

pub struct Probe(TcpStream);

/// The requests of one schedule are a stream of bytes, so a backlog of them takes no memory.
struct Progress<'a> {
    stream: &'a TcpStream,
    metronome: &'a Metronome,
    sent_bytes: u64,
    echoed_bytes: u64,
    buffer: [u8; BATCH_BYTES],
    latencies: Latencies,
}

fn requests_from(offset: u64) -> impl Iterator<Item = u8> {
    (offset / REQUEST..).flat_map(request).skip((offset % REQUEST) as usize)
}

impl Progress<'_> {
    /// Sends what is due, and returns whether some of it is left.
    fn send(&mut self) -> Result<bool> {
        let owed = (self.metronome.due() * REQUEST - self.sent_bytes) as usize;
        if owed == 0 {
            return Ok(false);
        }
        let batch = &mut self.buffer[..owed.min(BATCH_BYTES)];
        batch.iter_mut().zip(requests_from(self.sent_bytes)).for_each(|(place, byte)| *place = byte);
        let count = unless_blocked(self.stream.write(batch))?.unwrap_or(0);
        self.sent_bytes += count as u64;
        Ok(count < owed)
    }

    fn receive(&mut self) -> Result<()> {
        let Some(count) = unless_blocked(self.stream.read(&mut self.buffer))? else { return Ok(()) };
        let (now, before) = (Instant::now(), self.echoed_bytes);
        self.echoed_bytes += count as u64;
        ensure!(count > 0, "the connection was closed");
        ensure!(self.echoed_bytes <= self.sent_bytes, "more bytes arrived than were sent");
        let is_right = requests_from(before).take(count).eq(self.buffer[..count].iter().copied());
        ensure!(is_right, "an echo differs from its request");
        for number in before / REQUEST..self.echoed_bytes / REQUEST {
            self.latencies.record(now - self.metronome.time_of(number));
        }
        Ok(())
    }
}

impl Probe {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = Service::Echo.connect(address)?;
        exchange(&stream, 0)?;
        stream.set_nonblocking(true)?;
        Ok(Self(stream))
    }

    /// Times each request from when it was due, and meanwhile keeps the `floods` going.
    pub fn run(&self, rate: u32, duration: Duration, floods: &mut [Flood]) -> Result<Latencies> {
        let (stream, buffer, latencies) = (&self.0, [0; BATCH_BYTES], Latencies::new());
        let metronome = &Metronome::start(rate, duration)?;
        let mut progress = Progress { stream, metronome, sent_bytes: 0, echoed_bytes: 0, buffer, latencies };
        let sockets: Vec<_> = floods.iter().map(Flood::watch).collect::<Result<_, _>>()?;
        let mut watched = vec![PollFd::new(stream, PollFlags::IN), PollFd::new(metronome, PollFlags::IN)];
        watched.extend(sockets.iter().map(|(socket, interest)| PollFd::new(socket, *interest)));
        let mut last_served = 0;
        while progress.latencies.count() < metronome.total {
            check_interrupt()?;
            if metronome.time_of(progress.latencies.count()).elapsed() > STALL {
                return Err(stalled());
            }
            let room = if progress.send()? { PollFlags::OUT } else { PollFlags::empty() };
            watched[0] = PollFd::new(stream, PollFlags::IN | room);
            retry_on_intr(|| poll(&mut watched, None))?;
            let is_ready = |index: usize| !watched[index].revents().is_empty();
            if is_ready(0) {
                progress.receive()?;
            }
            if is_ready(1) {
                metronome.acknowledge();
                progress.send()?;
            }
            // One block a turn, so that a small request waits for no more than that in the client.
            let mut turns = (1..=floods.len()).map(|step| (last_served + step) % floods.len());
            if let Some(index) = turns.find(|index| is_ready(2 + index)) {
                floods[index].advance()?;
                last_served = index;
            }
        }
        Ok(progress.latencies)
    }

    pub fn close(self) -> Result<()> {
        self.0.set_nonblocking(false)?;
        finish_empty(&self.0)
    }
}
