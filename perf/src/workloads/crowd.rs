//! A thousand connections, each with one small request in flight, in any protocol.

use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;

use super::{Meter, Sample, warm_up};
use crate::deadline::{Deadline, STALL, check_interrupt, stalled};
use crate::lanes::Lane;
use crate::protocol::finish_empty;

const CONNECTIONS: u64 = 1000;

/// What one connection asks, and how it checks the answer.
pub trait Dialogue: Default {
    fn connect(address: SocketAddr) -> Result<TcpStream>;

    /// Sends a request. It fits the send buffer, since all earlier ones were answered.
    fn ask(&mut self, stream: &TcpStream, serial: u64) -> Result<()>;

    /// Reads and checks what has come of the answer, and returns whether that completes it.
    fn hear(&mut self, stream: &TcpStream, serial: u64) -> Result<bool>;
}

struct Connection<D> {
    stream: TcpStream,
    /// Of the request in flight. No two connections ever use the same one.
    serial: u64,
    dialogue: D,
}

impl<D: Dialogue> Connection<D> {
    fn ask(&mut self) -> Result<()> {
        self.serial += CONNECTIONS;
        self.dialogue.ask(&self.stream, self.serial)
    }

    fn hear(&mut self) -> Result<bool> {
        self.dialogue.hear(&self.stream, self.serial)
    }

    /// Connects, and awaits a first answer.
    fn open(address: SocketAddr, serial: u64) -> Result<Self> {
        let mut connection = Self { stream: D::connect(address)?, serial, dialogue: D::default() };
        let deadline = Deadline::after(STALL);
        connection.ask()?;
        while !connection.hear()? {
            if !deadline.is_ahead()? {
                return Err(stalled());
            }
        }
        connection.stream.set_nonblocking(true)?;
        Ok(connection)
    }
}

struct Crowd<D> {
    poller: OwnedFd,
    connections: Vec<Connection<D>>,
}

impl<D: Dialogue> Crowd<D> {
    fn connect(address: SocketAddr) -> Result<Self> {
        let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let mut connections = Vec::new();
        for serial in 0..CONNECTIONS {
            check_interrupt()?;
            let connection =
                Connection::open(address, serial).with_context(|| format!("opening connection {serial}"))?;
            epoll::add(&poller, &connection.stream, EventData::new_u64(serial), EventFlags::IN)?;
            connections.push(connection);
        }
        Ok(Self { poller, connections })
    }

    /// Keeps every connection busy for `duration`, awaits the last answers, and returns the count of all.
    fn drive(&mut self, duration: Duration) -> Result<u64> {
        let mut events = Vec::with_capacity(self.connections.len());
        let timeout = STALL.try_into()?;
        let deadline = Deadline::after(duration);
        self.connections.iter_mut().try_for_each(Connection::ask)?;
        let (mut in_flight, mut answered) = (self.connections.len(), 0);
        while in_flight > 0 {
            if retry_on_intr(|| epoll::wait(&self.poller, spare_capacity(&mut events), Some(&timeout)))? == 0
            {
                return Err(stalled().context(format!("{in_flight} requests are unanswered")));
            }
            let keep_asking = deadline.is_ahead()?;
            for event in events.drain(..) {
                let connection = &mut self.connections[event.data.u64() as usize];
                if connection.hear()? {
                    answered += 1;
                    if keep_asking {
                        connection.ask()?;
                    } else {
                        in_flight -= 1;
                    }
                }
            }
        }
        Ok(answered)
    }

    /// Waits for each close, so that none of that work falls into the next lane's measurement.
    fn close(self) -> Result<()> {
        self.connections.into_iter().try_for_each(|connection| {
            connection.stream.set_nonblocking(false)?;
            finish_empty(&connection.stream)
        })
    }
}

/// Returns the rate, and the relay's CPU for each request.
pub fn measure<D: Dialogue>(lane: &dyn Lane, address: SocketAddr, duration: Duration) -> Result<Sample> {
    let mut crowd = Crowd::<D>::connect(address)?;
    crowd.drive(warm_up(duration))?;
    let meter = Meter::start(lane.relay_processes())?;
    let requests = crowd.drive(duration)? as f64;
    let usage = meter.stop()?;
    crowd.close()?;
    Ok(vec![Some(requests / usage.seconds), usage.cpu_microseconds_per(requests)])
}
