//! The link in a VM: `AF_VSOCK` sockets, with the guest's kernel as the virtio driver.
//!
//! The kernel keeps its rings to itself, so this link lends buffers of its own, and moves each batch with one call.

mod stream;
mod sys;

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ringway_relay::{Completion, Kind, Reactor, Token};
use ringway_tunnel::VSOCK_PORT;
use ringway_vsock::limits::MAX_CONNECTIONS;
use ringway_vsock::{Arrival, Channel, HOST_CID, Link, Need, Span};
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use socket2::{SockAddr, Socket};

use super::worker::Carrier;
use stream::Stream;
use sys::Arena;

const ARENA_BYTES: usize = 1 << 20;

/// A read or a claim gets at least this much, if it can use it.
const PORTION_BYTES: usize = 16 << 10;

/// The listener's place among the channels' numbers.
const LISTENER: u64 = u64::MAX;

pub(super) struct KernelLink {
    listener: Socket,
    /// Gathers the sockets' edges, so that the ring watches one descriptor that is never closed.
    epoll: OwnedFd,
    is_watched: bool,
    has_events: bool,
    /// The listener may have a connection. If descriptors have run out, each event is another try.
    owes_accept: bool,
    streams: Vec<Stream>,
    next_channel: u64,
    arrivals: VecDeque<Arrival>,
    incoming: Arena,
    outgoing: Arena,
    claims: Vec<Span>,
    /// A claim found the arena used up.
    owes_room: bool,
}

impl KernelLink {
    pub(super) fn new() -> io::Result<Self> {
        let listener = Self::listen().map_err(|error| {
            let remedy = "The guest needs a vsock device, the module vmw_vsock_virtio_transport, and root";
            io::Error::new(
                error.kind(),
                format!("Cannot listen on vsock port {VSOCK_PORT}: {error}. {remedy}."),
            )
        })?;
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, &listener, EventData::new_u64(LISTENER), EventFlags::IN | EventFlags::ET)?;
        Ok(Self {
            listener,
            epoll,
            is_watched: false,
            has_events: false,
            owes_accept: false,
            streams: Vec::new(),
            next_channel: 0,
            arrivals: VecDeque::new(),
            incoming: Arena::new(ARENA_BYTES)?,
            outgoing: Arena::new(ARENA_BYTES)?,
            claims: Vec::new(),
            owes_room: false,
        })
    }

    fn listen() -> io::Result<Socket> {
        let listener = sys::new_socket()?;
        listener.bind(&SockAddr::vsock(libc::VMADDR_CID_ANY, VSOCK_PORT))?;
        listener.listen(MAX_CONNECTIONS as i32)?;
        Ok(listener)
    }

    fn add(&mut self, socket: Socket, is_connecting: bool) -> io::Result<Channel> {
        if self.streams.len() == MAX_CONNECTIONS {
            return Err(io::Error::other("too many vsock connections"));
        }
        let channel = Channel(self.next_channel);
        self.next_channel += 1;
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(&self.epoll, &socket, EventData::new_u64(channel.0), events)?;
        self.streams.push(Stream::new(channel, socket, is_connecting));
        Ok(channel)
    }

    fn stream(&mut self, channel: Channel) -> Option<&mut Stream> {
        self.streams.iter_mut().find(|stream| stream.channel == channel)
    }

    fn accept(&mut self) {
        while self.owes_accept {
            let (socket, peer) = match self.listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok(accepted) => accepted,
                Err(error) => return self.owes_accept = error.kind() != io::ErrorKind::WouldBlock,
            };
            // Programs in the guest can dial us too, over vsock's own loopback.
            if peer.as_vsock_address().is_some_and(|(cid, _)| u64::from(cid) == HOST_CID)
                && let Ok(channel) = self.add(socket, false)
            {
                self.arrivals.push_back(Arrival::Accepted(channel));
            }
        }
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
            } else if let Some(stream) = self.stream(Channel(data.u64()))
                && let Some(arrival) = stream.on_events(flags).filter(|_| !stream.is_closing)
            {
                self.arrivals.push_back(arrival);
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

impl Carrier for KernelLink {
    fn attach(&mut self, reactor: &mut Reactor) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_watched, true) {
            reactor.watch(self.epoll.as_fd(), Token::only(Kind::Link));
        }
        Ok(())
    }

    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        self.has_events = true;
        if !completion.continues {
            reactor.watch(self.epoll.as_fd(), completion.token);
        }
    }
}

impl Link for KernelLink {
    fn connect(&mut self) -> io::Result<Channel> {
        let socket = sys::new_socket()?;
        match socket.connect(&SockAddr::vsock(HOST_CID as u32, VSOCK_PORT)) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => self.add(socket, true),
        }
    }

    fn close(&mut self, channel: Channel) {
        if let Some(stream) = self.stream(channel) {
            stream.is_closing = true;
        }
        self.arrivals
            .retain(|&arrival| ![Arrival::Accepted(channel), Arrival::Connected(channel)].contains(&arrival));
        self.drop_finished();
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
        if let Some(stream) = self.stream(channel).filter(|_| !claims.is_empty()) {
            stream.send(&claims);
        }
        claims.clear();
        self.claims = claims;
        self.outgoing.take_back();
        if std::mem::take(&mut self.owes_room) {
            self.arrivals.push_back(Arrival::Room);
        }
    }

    // The kernel does the signalling.

    fn publish(&mut self, _signal: &mut dyn FnMut(BorrowedFd<'_>)) {}

    fn arm(&mut self) {}

    fn disarm(&mut self) {}
}
