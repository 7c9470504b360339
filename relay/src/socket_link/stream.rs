//! One connection of a link over sockets.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use ringway_vsock::{Arrival, Channel, Cursor, Span};
use rustix::event::epoll::EventFlags;
use rustix::io::Errno;
use rustix::net::{self, SendFlags, Shutdown};

use super::greeting::{Answer, Greeting};
use super::sys::{self, Arena};

pub(super) enum Opening {
    Connecting,
    Greeting(Greeting),
    Open,
}

pub(super) struct Stream {
    pub(super) channel: Channel,
    pub(super) socket: OwnedFd,
    opening: Opening,
    pub(super) is_readable: bool,
    has_hung_up: bool,
    /// Its owner is done with it, and it only has `unsent` or its greeting to finish.
    pub(super) is_closing: bool,
    /// What the kernel would not take of one commit. Nothing is claimed until it has gone.
    unsent: Vec<u8>,
}

impl Stream {
    pub(super) fn new(channel: Channel, socket: OwnedFd, opening: Opening) -> Self {
        let (is_readable, has_hung_up, is_closing, unsent) = Default::default();
        Self { channel, socket, opening, is_readable, has_hung_up, is_closing, unsent }
    }

    pub(super) fn has_room(&self) -> bool {
        matches!(self.opening, Opening::Open) && self.unsent.is_empty()
    }

    /// A greeting is heard out, as `vhost-device-vsock` 0.3 panics if it cannot write its answer.
    pub(super) fn is_finished(&self) -> bool {
        self.is_closing && self.unsent.is_empty() && !matches!(self.opening, Opening::Greeting(_))
    }

    pub(super) fn finish(&mut self) {
        (self.is_closing, self.unsent, self.opening) = (true, Vec::new(), Opening::Open);
    }

    pub(super) fn on_events(
        &mut self,
        events: EventFlags,
        write_bytes: usize,
        fault: &mut Option<io::Error>,
    ) -> Option<Arrival> {
        self.has_hung_up |= events.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
        if let Opening::Greeting(greeting) = &mut self.opening {
            match greeting.read(self.socket.as_fd()) {
                Ok(Answer::Pending) => return None,
                Ok(Answer::Taken) => (self.opening, self.is_readable) = (Opening::Open, true),
                refusal => {
                    *fault = refusal.err().or(fault.take());
                    self.finish();
                    return Some(Arrival::Closed(self.channel));
                }
            }
            return Some(Arrival::Connected(self.channel));
        }
        self.is_readable |= events.contains(EventFlags::IN) || self.has_hung_up;
        if matches!(self.opening, Opening::Connecting) {
            // A dial that failed shows as an error on the first read.
            if !events.contains(EventFlags::OUT) || events.contains(EventFlags::ERR) {
                return None;
            }
            self.opening = Opening::Open;
            return Some(Arrival::Connected(self.channel));
        }
        if self.unsent.is_empty() {
            return None;
        }
        self.flush(write_bytes);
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
                self.finish();
                Some(Arrival::Closed(self.channel))
            }
        }
    }

    /// No one write is longer than `write_bytes`.
    pub(super) fn send(&mut self, spans: &[Span], write_bytes: usize) {
        let mut rest = Cursor::new(spans);
        if rest.remaining() > write_bytes {
            rest.append_to(rest.remaining(), &mut self.unsent);
            return self.flush(write_bytes);
        }
        let sent = match sys::send(&self.socket, spans) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Err(_) => return self.fail(),
        };
        rest.skip(sent);
        rest.append_to(rest.remaining(), &mut self.unsent);
    }

    fn flush(&mut self, write_bytes: usize) {
        let mut sent = 0;
        while let Some(piece) = self.unsent[sent..].chunks(write_bytes).next() {
            match net::send(&self.socket, piece, SendFlags::NOSIGNAL) {
                Ok(bytes @ 1..) => sent += bytes,
                Ok(0) | Err(Errno::AGAIN) => break,
                Err(_) => return self.fail(),
            }
        }
        self.unsent.drain(..sent);
    }

    /// Bytes were lost, so nothing more may be sent. What has arrived is still read, up to the end that follows.
    fn fail(&mut self) {
        let _ = net::shutdown(&self.socket, Shutdown::Write);
        self.unsent.clear();
    }
}
