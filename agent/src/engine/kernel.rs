//! The link in a VM: `AF_VSOCK` sockets, with the guest's kernel as the virtio driver.
//!
//! Nothing here names the guest's own context id, which a restore from a snapshot may change.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use ringway_relay::{Completion, Kind, Reactor, SocketLink, Sockets, Token};
use ringway_tunnel::VSOCK_PORT;
use ringway_vsock::HOST_CID;
use ringway_vsock::limits::MAX_CONNECTIONS;
use socket2::{Domain, SockAddr, Socket, Type};

use super::worker::Carrier;

/// From `linux/vm_sockets.h`.
const SO_VM_SOCKETS_BUFFER_SIZE: libc::c_int = 0;
const SO_VM_SOCKETS_BUFFER_MAX_SIZE: libc::c_int = 2;

/// The credit that the kernel gives the proxy. We drain the socket at once, so it is seldom used; but Linux also
/// counts each small packet's overhead against it, and drops the connection when that overflows.
const BUFFER_BYTES: u64 = 32 << 20;

pub(super) struct Vsock {
    listener: Socket,
}

pub(super) fn new_link() -> io::Result<SocketLink<Vsock>> {
    let listener = listen().map_err(|error| {
        let remedy = "The guest needs a vsock device, the module vmw_vsock_virtio_transport, and root";
        io::Error::new(error.kind(), format!("Cannot listen on vsock port {VSOCK_PORT}: {error}. {remedy}."))
    })?;
    SocketLink::new(Vsock { listener })
}

fn listen() -> io::Result<Socket> {
    let listener = new_socket()?;
    listener.bind(&SockAddr::vsock(libc::VMADDR_CID_ANY, VSOCK_PORT))?;
    listener.listen(MAX_CONNECTIONS as i32)?;
    Ok(listener)
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::VSOCK, Type::STREAM.nonblocking(), None)?;
    for option in [SO_VM_SOCKETS_BUFFER_MAX_SIZE, SO_VM_SOCKETS_BUFFER_SIZE] {
        let (value, length) = (BUFFER_BYTES, size_of::<u64>() as libc::socklen_t);
        // SAFETY: the option is a `u64`, which lives through the call.
        let result = unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::AF_VSOCK, option, (&raw const value).cast(), length)
        };
        if result != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(socket)
}

impl Sockets for Vsock {
    fn dial(&mut self) -> io::Result<OwnedFd> {
        let socket = new_socket()?;
        match socket.connect(&SockAddr::vsock(HOST_CID as u32, VSOCK_PORT)) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(socket.into()),
        }
    }

    fn listener(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }

    fn accept(&mut self) -> io::Result<Option<OwnedFd>> {
        let (socket, peer) = self.listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
        // Programs in the guest can dial us too, over vsock's own loopback.
        let is_host = peer.as_vsock_address().is_some_and(|(cid, _)| u64::from(cid) == HOST_CID);
        Ok(is_host.then(|| socket.into()))
    }
}

impl<S: Sockets> Carrier for SocketLink<S> {
    fn start(&mut self, reactor: &mut Reactor) {
        reactor.watch(self.events(), Token::only(Kind::Link));
    }

    fn attach(&mut self, _reactor: &mut Reactor) -> io::Result<()> {
        self.watch_listener()
    }

    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        self.note_events();
        if !completion.continues {
            self.start(reactor);
        }
    }
}
