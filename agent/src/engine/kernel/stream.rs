//! One `AF_VSOCK` connection.

use std::io::ErrorKind;

use ringway_vsock::{Arrival, Channel, Cursor, Span};
use rustix::event::epoll::EventFlags;
use socket2::Socket;

use super::sys::{self, Arena};

pub(super) struct Stream {
    pub(super) channel: Channel,
    pub(super) socket: Socket,
    is_connecting: bool,
    pub(super) is_readable: bool,
    has_hung_up: bool,
    /// Its owner is done with it, and it only has `unsent` to finish.
    pub(super) is_closing: bool,
    /// What the kernel would not take of one commit. Nothing is claimed until it has gone.
    unsent: Vec<u8>,
}

impl Stream {
    pub(super) fn new(channel: Channel, socket: Socket, is_connecting: bool) -> Self {
        let (is_readable, has_hung_up, is_closing, unsent) = Default::default();
        Self { channel, socket, is_connecting, is_readable, has_hung_up, is_closing, unsent }
    }

    pub(super) fn has_room(&self) -> bool {
        !self.is_connecting && self.unsent.is_empty()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.is_closing && self.unsent.is_empty()
    }

    pub(super) fn on_events(&mut self, events: EventFlags) -> Option<Arrival> {
        self.has_hung_up |= events.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
        self.is_readable |= events.contains(EventFlags::IN) || self.has_hung_up;
        if self.is_connecting {
            // A dial that failed shows as an error on the first read.
            self.is_connecting = !events.contains(EventFlags::OUT) || events.contains(EventFlags::ERR);
            return (!self.is_connecting).then_some(Arrival::Connected(self.channel));
        }
        if self.unsent.is_empty() {
            return None;
        }
        match self.socket.send_with_flags(&self.unsent, libc::MSG_NOSIGNAL) {
            Ok(bytes) => drop(self.unsent.drain(..bytes)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => self.fail(),
        }
        self.unsent.is_empty().then_some(Arrival::Room)
    }

    /// Reads into the arena. After `Closed`, the stream is finished.
    pub(super) fn receive(&mut self, arena: &mut Arena, spans: &mut Vec<Span>) -> Option<Arrival> {
        let room = arena.rest();
        match sys::receive(&self.socket, room) {
            Ok(bytes @ 1..) => {
                self.is_readable = bytes == room.len() || self.has_hung_up;
                spans.clear();
                spans.push(arena.lend(bytes));
                Some(Arrival::Data(self.channel))
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.is_readable = false;
                None
            }
            _ => {
                (self.is_closing, self.unsent) = (true, Vec::new());
                Some(Arrival::Closed(self.channel))
            }
        }
    }

    pub(super) fn send(&mut self, spans: &[Span]) {
        let sent = match sys::send(&self.socket, spans) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Err(_) => return self.fail(),
        };
        let mut rest = Cursor::new(spans);
        rest.skip(sent);
        rest.append_to(rest.remaining(), &mut self.unsent);
    }

    /// Bytes were lost, so nothing more may be sent. What has arrived is still read, up to the end that follows.
    fn fail(&mut self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Write);
        self.unsent.clear();
    }
}
