//! A link over stream sockets: `AF_VSOCK` in a guest, or a VMM's hybrid Unix sockets on the host.
//!
//! Somebody else has the rings, so this link lends buffers of its own, and moves each batch with one call.

mod greeting;
mod stream;
mod sys;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ringway_vsock::limits::MAX_CONNECTIONS;
use ringway_vsock::{Arrival, Channel, Link, Need, Span};
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;

use crate::limits::{HYBRID_WRITE_BYTES, LINK_ACCEPTS_PER_TURN, MAX_CLOSING_CHANNELS};
use greeting::Greeting;
use stream::{Opening, Stream};
pub(crate) use sys::Arena;

const ARENA_BYTES: usize = 1 << 20;

/// A read or a claim gets at least this much, if it can use it.
const PORTION_BYTES: usize = 16 << 10;

/// The listener's place among the channels' numbers.
const LISTENER: u64 = u64::MAX;

/// Where a link's sockets come from. All are non-blocking.
pub trait Sockets {
    /// A dial reaches a VMM, which must be asked for this port of its guest.
    const HYBRID_PORT: Option<u32> = None;

    /// Starts to connect to the peer.
    fn dial(&mut self) -> io::Result<OwnedFd>;

    fn listener(&self) -> BorrowedFd<'_>;

    /// Takes a connection from the listener. `None` if it was a stranger's.
    fn accept(&mut self) -> io::Result<Option<OwnedFd>>;
}

pub struct SocketLink<S> {
    sockets: S,
    /// Gathers the sockets' edges, so that the ring watches one descriptor that is never closed.
    epoll: OwnedFd,
    has_events: bool,
    /// The listener may have a connection. If descriptors have run out, each event is another try.
    owes_accept: bool,
    /// It had more than one turn takes.
    is_crowded: bool,
    streams: Vec<Stream>,
    next_channel: u64,
    arrivals: VecDeque<Arrival>,
    incoming: Arena,
    outgoing: Arena,
    claims: Vec<Span>,
    /// A claim found the arena used up.
    owes_room: bool,
    fault: Option<io::Error>,
    write_bytes: usize,
}

impl<S: Sockets> SocketLink<S> {
    pub fn new(sockets: S) -> io::Result<Self> {
        let mut link = Self {
            sockets,
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            has_events: false,
            owes_accept: false,
            is_crowded: false,
            streams: Vec::new(),
            next_channel: 0,
            arrivals: VecDeque::new(),
            incoming: Arena::new(ARENA_BYTES)?,
            outgoing: Arena::new(ARENA_BYTES)?,
            claims: Vec::new(),
            owes_room: false,
            fault: None,
            write_bytes: usize::MAX,
        };
        link.watch_listener()?;
        Ok(link)
    }

    pub fn sockets_mut(&mut self) -> &mut S {
        &mut self.sockets
    }

    /// Takes up a listener that has been replaced, or that could not be served for lack of descriptors.
    pub fn watch_listener(&mut self) -> io::Result<()> {
        self.has_events |= self.owes_accept;
        let (listener, events) = (self.sockets.listener(), EventFlags::IN | EventFlags::ET);
        match epoll::add(&self.epoll, listener, EventData::new_u64(LISTENER), events) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// The owner watches this, and calls [`note_events`](Self::note_events) each time that it is readable.
    pub fn events(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    pub fn note_events(&mut self) {
        self.has_events = true;
    }

    /// Why a dial or an accept last failed, if that was more than a refusal.
    pub fn take_fault(&mut self) -> Option<io::Error> {
        self.fault.take()
    }

    /// Gives up on all but `kept` of the closed channels that wait for the peer. One that is gone may never say so.
    pub fn abandon_closing(&mut self, kept: usize) {
        while self.streams.iter().filter(|stream| stream.is_closing).count() > kept {
            let closing = self.streams.iter_mut().filter(|stream| stream.is_closing);
            closing.min_by_key(|stream| stream.channel.0).into_iter().for_each(Stream::finish);
            self.drop_finished();
        }
    }

    fn add(&mut self, socket: OwnedFd, opening: Opening) -> io::Result<Channel> {
        if self.streams.len() == MAX_CONNECTIONS {
            return Err(io::Error::other("too many vsock connections"));
        }
        let channel = Channel(self.next_channel);
        self.next_channel += 1;
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(&self.epoll, &socket, EventData::new_u64(channel.0), events)?;
        self.streams.push(Stream::new(channel, socket, opening));
        Ok(channel)
    }

    fn stream(&mut self, channel: Channel) -> Option<&mut Stream> {
        self.streams.iter_mut().find(|stream| stream.channel == channel)
    }

    fn accept(&mut self) {
        for _ in 0..LINK_ACCEPTS_PER_TURN {
            if !self.owes_accept {
                return;
            }
            match self.sockets.accept() {
                Ok(Some(socket)) => {
                    let added = self.add(socket, Opening::Open);
                    self.arrivals.extend(added.map(Arrival::Accepted));
                }
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.owes_accept = false,
                Err(error) => return self.fault = Some(error),
            }
        }
        self.is_crowded = self.owes_accept;
    }

    fn take_events(&mut self) {
        let mut events = [MaybeUninit::uninit(); MAX_CONNECTIONS + 1];
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default())) else {
            return;
        };
        self.has_events = false;
        for &mut epoll::Event { flags, data, .. } in events {
            if data.u64() == LISTENER {
                self.owes_accept = true;
            } else if let Some(stream) = self.streams.iter_mut().find(|it| it.channel.0 == data.u64()) {
                let is_wanted = !stream.is_closing;
                self.arrivals
                    .extend(stream.on_events(flags, self.write_bytes, &mut self.fault).filter(|_| is_wanted));
            }
        }
        self.drop_finished();
        self.accept();
    }

    fn drop_finished(&mut self) {
        for stream in self.streams.extract_if(.., |stream| stream.is_finished()) {
            // A child that is being started may hold a copy of the socket for a moment.
            let _ = epoll::delete(&self.epoll, &stream.socket);
        }
    }

    fn next_readable(&self) -> Option<usize> {
        self.streams.iter().position(|stream| stream.is_readable && !stream.is_closing)
    }
}

impl<S: Sockets> Link for SocketLink<S> {
    fn connect(&mut self) -> io::Result<Channel> {
        let socket = self.sockets.dial()?;
        let opening = match S::HYBRID_PORT {
            Some(port) => Opening::Greeting(Greeting::ask(socket.as_fd(), port)?),
            None => Opening::Connecting,
        };
        self.add(socket, opening)
    }

    fn close(&mut self, channel: Channel) {
        if let Some(stream) = self.stream(channel) {
            stream.is_closing = true;
        }
        self.arrivals
            .retain(|&arrival| ![Arrival::Accepted(channel), Arrival::Connected(channel)].contains(&arrival));
        self.drop_finished();
        self.abandon_closing(MAX_CLOSING_CHANNELS);
    }

    fn has_arrival(&self) -> bool {
        self.has_events || !self.arrivals.is_empty() || self.next_readable().is_some()
    }

    fn receive(&mut self, spans: &mut Vec<Span>) -> Option<Arrival> {
        if self.has_events {
            self.take_events();
        }
        let mut arrival = self.arrivals.pop_front();
        while arrival.is_none() && self.incoming.rest().len() >= PORTION_BYTES {
            let index = self.next_readable()?;
            arrival = self.streams[index].receive(&mut self.incoming, spans);
            // The others go first next time.
            self.streams[index..].rotate_left(1);
            self.drop_finished();
        }
        arrival
    }

    fn release(&mut self) {
        self.incoming.take_back();
        self.has_events |= std::mem::take(&mut self.is_crowded);
    }

    fn claim(&mut self, channel: Channel, need: Need, spans: &mut Vec<Span>) -> usize {
        if !self.stream(channel).is_some_and(|stream| stream.has_room()) {
            return 0;
        }
        let bytes = need.enough.max(PORTION_BYTES).min(need.most).min(self.outgoing.rest().len());
        if bytes < need.least {
            self.owes_room = true;
            return 0;
        }
        self.claims.push(self.outgoing.lend(bytes));
        spans.extend(self.claims.last());
        bytes
    }

    fn commit(&mut self, channel: Channel, used: &[usize]) {
        let mut claims = std::mem::take(&mut self.claims);
        claims.iter_mut().zip(used).for_each(|(claim, &bytes)| *claim = claim.part(0, bytes));
        claims.retain(|claim| !claim.is_empty());
        let write_bytes = self.write_bytes;
        if let Some(stream) = self.stream(channel).filter(|_| !claims.is_empty()) {
            stream.send(&claims, write_bytes);
        }
        claims.clear();
        self.claims = claims;
        self.outgoing.take_back();
        if std::mem::take(&mut self.owes_room) {
            self.arrivals.push_back(Arrival::Room);
        }
    }

    fn peer_write_limit(&self) -> Option<u32> {
        S::HYBRID_PORT.and(Some(HYBRID_WRITE_BYTES))
    }

    fn limit_writes(&mut self, bytes: Option<u32>) {
        self.write_bytes = bytes.map_or(usize::MAX, |bytes| bytes.max(1) as usize);
    }

    // The kernel does the signalling.

    fn publish(&mut self, _signal: &mut dyn FnMut(BorrowedFd<'_>)) {}

    fn arm(&mut self) {}

    fn disarm(&mut self) {}
}
