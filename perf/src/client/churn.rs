//! A new connection for each small echo.
//!
//! The app closes first, as a server does after `Connection: close`. So on each TCP leg `TIME_WAIT` falls to
//! the listening end, and holds no ephemeral port of the client or of a relay.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;

use crate::deadline::{Deadline, STALL, stalled};
use crate::protocol::{REQUEST_BYTES, Service, dial_nonblocking, request, unless_blocked};

struct Call {
    stream: TcpStream,
    serial: u64,
    has_asked: bool,
    echoed_bytes: usize,
}

impl Call {
    /// Sends the request, unless the connection is still being made.
    fn ask(&mut self) -> Result<()> {
        let mut message = [Service::Once as u8; 1 + REQUEST_BYTES];
        message[1..].copy_from_slice(&request(self.serial));
        if let Some(count) = unless_blocked(self.stream.write(&message)).context("connecting")? {
            ensure!(count == message.len(), "a new socket took only {count} bytes");
            self.has_asked = true;
        }
        Ok(())
    }

    /// Returns whether the whole echo has come, and the end of the stream after it.
    fn advance(&mut self, has_ended: bool) -> Result<bool> {
        if !self.has_asked {
            return self.ask().map(|()| false);
        }
        let mut buffer = [0; REQUEST_BYTES + 1];
        while let Some(count) = unless_blocked(self.stream.read(&mut buffer))? {
            let expected = &request(self.serial)[self.echoed_bytes..];
            ensure!(expected.starts_with(&buffer[..count]), "an echo differs from its request");
            self.echoed_bytes += count;
            if count == 0 {
                ensure!(expected.is_empty(), "a connection was closed after {} bytes", self.echoed_bytes);
                return Ok(true);
            }
            if !has_ended {
                break;
            }
        }
        Ok(false)
    }
}

/// Keeps `width` calls going for `duration`, awaits the last ones, and returns the count of all.
pub fn drive(address: SocketAddr, width: usize, duration: Duration) -> Result<u64> {
    let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    let (deadline, timeout) = (Deadline::after(duration), STALL.try_into()?);
    let mut serial = 0;
    let mut place = |slot: usize| {
        serial += 1;
        let mut call = Call { stream: dial_nonblocking(address)?, serial, has_asked: false, echoed_bytes: 0 };
        call.ask()?;
        let connected = if call.has_asked { EventFlags::empty() } else { EventFlags::OUT };
        let interest = EventFlags::IN | EventFlags::RDHUP | EventFlags::ET | connected;
        epoll::add(&poller, &call.stream, EventData::new_u64(slot as u64), interest)?;
        anyhow::Ok(Some(call))
    };
    let mut calls = (0..width).map(&mut place).collect::<Result<Vec<_>>>()?;
    let (mut events, mut in_flight) = (Vec::with_capacity(width), width);
    while in_flight > 0 {
        if retry_on_intr(|| epoll::wait(&poller, spare_capacity(&mut events), Some(&timeout)))? == 0 {
            return Err(stalled().context(format!("{in_flight} connections are unanswered or not closed")));
        }
        let keep_calling = deadline.is_ahead()?;
        for event in events.drain(..) {
            let (slot, flags) = (event.data.u64() as usize, event.flags);
            if let Some(call) = &mut calls[slot]
                && call.advance(flags.contains(EventFlags::RDHUP))?
            {
                calls[slot] = if keep_calling { place(slot)? } else { None };
                in_flight -= usize::from(!keep_calling);
            }
        }
    }
    Ok(serial)
}
