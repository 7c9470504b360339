//! The server at the far end of every lane: one thread, one epoll, no allocation per request.

use std::convert::Infallible;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use anyhow::{Context, Result};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::retry_on_intr;
use rustix::net::{SocketFlags, accept_with};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use crate::buffer::Buffer;
use crate::protocol::{BLOCK_BYTES, ORDER_BYTES, REQUEST_BYTES, Service, end_mark, matches_pattern, pattern};
use crate::web;

const LISTENER: u64 = u64::MAX;

struct Connection {
    stream: TcpStream,
    service: Option<Service>,
    interest: EventFlags,
    /// Bytes received by a sink, sent by a source, or echoed.
    moved: u64,
    /// Bulk bytes that a source has yet to send.
    owed: u64,
    /// The part of an answer that the socket would not take.
    unsent: Vec<u8>,
    web: web::Server,
}

impl Connection {
    /// Makes one step, and returns what to wait for next, or `None` when the connection is done.
    fn advance(&mut self, buffer: &mut [u8]) -> io::Result<Option<EventFlags>> {
        if self.owed > 0 {
            let block = &pattern(self.moved)[..self.owed.min(BLOCK_BYTES as u64) as usize];
            let sent = send(&self.stream, block)? as u64;
            self.moved += sent;
            self.owed -= sent;
        } else if !self.unsent.is_empty() {
            let sent = send(&self.stream, &self.unsent)?;
            self.unsent.drain(..sent);
        } else {
            match self.stream.read(buffer) {
                Ok(0) => return Ok(None),
                Ok(count) => self.receive(&buffer[..count])?,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        let has_output = self.owed > 0 || !self.unsent.is_empty();
        let is_done = matches!(self.service, Some(Service::Once)) && self.moved >= REQUEST_BYTES as u64;
        Ok(if has_output { Some(EventFlags::OUT) } else { (!is_done).then_some(EventFlags::IN) })
    }

    fn receive(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.service {
            _ if bytes.is_empty() => {}
            None => {
                self.service = Some(Service::from_byte(bytes[0]).ok_or(ErrorKind::InvalidData)?);
                let is_http = matches!(self.service, Some(Service::Http));
                return self.receive(if is_http { bytes } else { &bytes[1..] });
            }
            Some(Service::Echo | Service::Once) => {
                self.moved += bytes.len() as u64;
                self.unsent.extend_from_slice(&bytes[send(&self.stream, bytes)?..]);
            }
            Some(Service::Sink) => {
                let last = bytes.len() - 1;
                let has_ended = bytes[last] == end_mark(self.moved + last as u64);
                let bytes = if has_ended { &bytes[..last] } else { bytes };
                if !matches_pattern(self.moved, bytes) {
                    return Err(ErrorKind::InvalidData.into());
                }
                self.moved += bytes.len() as u64;
                if has_ended {
                    self.unsent.extend(self.moved.to_le_bytes());
                }
            }
            Some(Service::Source) => self.owed += bytes.len() as u64 * ORDER_BYTES,
            Some(Service::Http) => {
                self.web.receive(bytes, &mut self.unsent)?;
                if !self.unsent.is_empty() {
                    let sent = send(&self.stream, &self.unsent)?;
                    self.unsent.drain(..sent);
                }
            }
        }
        Ok(())
    }
}

fn send(mut stream: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    match stream.write(bytes) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        outcome => outcome,
    }
}

/// Each HTTP connection then reads its end, and is removed.
fn hang_up(connections: &Slab<Connection>) {
    for (_, connection) in connections.iter().filter(|(_, it)| matches!(it.service, Some(Service::Http))) {
        let _ = connection.stream.shutdown(Shutdown::Both);
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    // Accepted sockets inherit it.
    socket.set_tcp_nodelay(true)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

pub fn serve(address: SocketAddr) -> Result<Infallible> {
    let listener = listen(address).with_context(|| format!("listening on {address}"))?;
    let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    epoll::add(&poller, &listener, EventData::new_u64(LISTENER), EventFlags::IN)?;
    let mut connections = Slab::<Connection>::new();
    let mut events = Vec::with_capacity(1024);
    let mut buffer = Buffer::new(BLOCK_BYTES);
    loop {
        retry_on_intr(|| epoll::wait(&poller, spare_capacity(&mut events), None))?;
        for event in events.drain(..) {
            if event.data.u64() == LISTENER {
                while let Ok(socket) = accept_with(&listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
                    let stream = TcpStream::from(socket);
                    let (interest, key) = (EventFlags::IN, connections.vacant_key());
                    epoll::add(&poller, &stream, EventData::new_u64(key as u64), interest)?;
                    let unsent = Vec::new();
                    connections.insert(Connection {
                        stream,
                        service: None,
                        interest,
                        moved: 0,
                        owed: 0,
                        unsent,
                        web: web::Server::default(),
                    });
                }
                continue;
            }
            let key = event.data.u64() as usize;
            let connection = &mut connections[key];
            match connection.advance(&mut buffer) {
                Ok(Some(_)) if std::mem::take(&mut connection.web.is_told_to_hang_up) => {
                    hang_up(&connections)
                }
                Ok(Some(interest)) if interest == connection.interest => {}
                Ok(Some(interest)) => {
                    connection.interest = interest;
                    epoll::modify(&poller, &connection.stream, event.data, interest)?;
                }
                // The client notices a failed connection and reports it.
                Ok(None) | Err(_) => drop(connections.remove(key)),
            }
        }
    }
}
