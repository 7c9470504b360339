//! Many lasting connections to the app, each with one small request in flight.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;

use crate::deadline::{Deadline, STALL, check_interrupt, stalled};
use crate::os;
use crate::protocol::{REQUEST_BYTES, Service, dial, finish_empty, request, unless_blocked};
use crate::web::{self, Answer};

/// More than there can be connections, so that no two ever use the same serial.
const SERIAL_STEP: u64 = 1 << 20;

/// What one connection asks, and how it checks the answer.
pub trait Dialogue {
    fn connect(address: SocketAddr) -> Result<TcpStream>;

    /// Sends a request. It fits the send buffer, since all earlier ones were answered.
    fn ask(&mut self, stream: &TcpStream, serial: u64) -> Result<()>;

    /// Reads and checks what has come of the answer, and returns whether that completes it.
    fn hear(&mut self, stream: &TcpStream, serial: u64) -> Result<bool>;
}

#[derive(Default)]
pub struct Echo {
    echoed_bytes: usize,
}

impl Dialogue for Echo {
    fn connect(address: SocketAddr) -> Result<TcpStream> {
        Service::Echo.connect(address)
    }

    fn ask(&mut self, mut stream: &TcpStream, serial: u64) -> Result<()> {
        self.echoed_bytes = 0;
        Ok(stream.write_all(&request(serial))?)
    }

    fn hear(&mut self, mut stream: &TcpStream, serial: u64) -> Result<bool> {
        let mut buffer = [0; REQUEST_BYTES + 1];
        let Some(count) = unless_blocked(stream.read(&mut buffer))? else { return Ok(false) };
        ensure!(count > 0, "a connection was closed");
        let expected = &request(serial)[self.echoed_bytes..];
        ensure!(expected.starts_with(&buffer[..count]), "an echo differs from its request");
        self.echoed_bytes += count;
        Ok(self.echoed_bytes == REQUEST_BYTES)
    }
}

pub struct Get {
    host: String,
    /// The request, and then what has come of its answer.
    buffer: Vec<u8>,
}

impl Get {
    pub fn new(host: &str) -> Self {
        Self { host: host.to_owned(), buffer: Vec::new() }
    }
}

impl Dialogue for Get {
    fn connect(address: SocketAddr) -> Result<TcpStream> {
        dial(address)
    }

    fn ask(&mut self, mut stream: &TcpStream, serial: u64) -> Result<()> {
        web::write_request(&mut self.buffer, &self.host, serial)?;
        stream.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    fn hear(&mut self, stream: &TcpStream, serial: u64) -> Result<bool> {
        match web::receive(stream, &mut self.buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            outcome => outcome?,
        }
        let Some(answer) = Answer::parse(&self.buffer)? else { return Ok(false) };
        answer.check(serial)?;
        self.buffer.clear();
        Ok(true)
    }
}

struct Connection<D> {
    stream: TcpStream,
    /// Of the request in flight.
    serial: u64,
    dialogue: D,
}

impl<D: Dialogue> Connection<D> {
    fn ask(&mut self) -> Result<()> {
        self.serial += SERIAL_STEP;
        self.dialogue.ask(&self.stream, self.serial)
    }

    fn hear(&mut self) -> Result<bool> {
        self.dialogue.hear(&self.stream, self.serial)
    }

    /// Connects, and awaits a first answer.
    fn open(address: SocketAddr, serial: u64, dialogue: D) -> Result<Self> {
        let mut connection = Self { stream: D::connect(address)?, serial, dialogue };
        let deadline = Deadline::after(STALL);
        connection.ask()?;
        while !connection.hear()? {
            deadline.check()?;
        }
        connection.stream.set_nonblocking(true)?;
        Ok(connection)
    }
}

pub struct Crowd<D> {
    poller: OwnedFd,
    connections: Vec<Connection<D>>,
}

impl<D: Dialogue> Crowd<D> {
    /// `dialogue` gets each connection's number.
    pub fn connect(address: SocketAddr, count: usize, dialogue: impl Fn(usize) -> D) -> Result<Self> {
        os::need_descriptors(count)?;
        let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let mut connections = Vec::new();
        for number in 0..count {
            check_interrupt()?;
            let connection = Connection::open(address, number as u64, dialogue(number))
                .with_context(|| format!("opening connection {number}"))?;
            epoll::add(&poller, &connection.stream, EventData::new_u64(number as u64), EventFlags::IN)?;
            connections.push(connection);
        }
        Ok(Self { poller, connections })
    }

    /// Keeps every connection busy for `duration`, awaits the last answers, and returns the count of all.
    pub fn drive(&mut self, duration: Duration) -> Result<u64> {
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
    pub fn close(self) -> Result<()> {
        self.connections.into_iter().try_for_each(|connection| {
            connection.stream.set_nonblocking(false)?;
            finish_empty(&connection.stream)
        })
    }
}

impl Crowd<Get> {
    /// Spreads the connections evenly over `hosts`.
    pub fn visit(address: SocketAddr, count: usize, hosts: &[impl AsRef<str>]) -> Result<Self> {
        Self::connect(address, count, |number| Get::new(hosts[number % hosts.len()].as_ref()))
    }
}
