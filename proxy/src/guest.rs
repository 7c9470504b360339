//! The control plane's handle on one guest.

use std::io;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ringway_http::Place;
use ringway_relay::{Counters, Reactor, SocketLink, Token, loopback_authority, socket};
use ringway_tunnel::VSOCK_PORT;
use ringway_tunnel::control::Port;
use tokio::sync::{oneshot, watch};
use vhost_vsock_backend::{Options, Server};

use crate::forwards::Bound;
use crate::hybrid::HybridSocket;
use crate::listener;
use crate::mailbox::{GuestId, Mailbox};
use crate::outbound::Outbound;
use crate::sandbox::Sandbox;
use crate::sandboxes::MAX_SANDBOXES;
use crate::status::Status;
use crate::wire::Wire;

pub struct GuestConfig {
    /// For logs.
    pub name: String,
    /// Where the vhost-user frontend connects, again and again if it likes. The caller removes the file.
    pub listener: UnixListener,
    /// Set it for a frontend of our own, whose memory is sealed. Any other is signalled with more care.
    pub require_sealed_memory: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the sandbox's agent is not connected")]
    NotConnected,
    #[error("the sandbox has been removed")]
    Removed,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForwardId(Token);

pub(crate) struct Placement {
    pub(crate) id: GuestId,
    pub(crate) core: usize,
    pub(crate) mailbox: Mailbox,
    /// Held for as long as the guest counts towards its core's load.
    pub(crate) load: Arc<()>,
}

/// Dropping it removes the guest without waiting.
pub struct Guest {
    id: GuestId,
    core: usize,
    mailbox: Mailbox,
    status: watch::Receiver<Status>,
    held: Mutex<(Option<Server>, Option<Arc<()>>)>,
}

impl Guest {
    pub(crate) async fn add(
        placement: Placement,
        config: GuestConfig,
        streams_per_tunnel: u32,
    ) -> Result<Self, Error> {
        let GuestConfig { name, listener, require_sealed_memory } = config;
        let device = || Ok(Wire::Device(vhost_vsock_backend::new_device(VSOCK_PORT)));
        let guest = Self::add_to_core(placement, name.clone(), device, streams_per_tunnel).await?;
        let (id, mailbox) = (guest.id, guest.mailbox.clone());
        let server = Server::start(listener, Options { name, require_sealed_memory }, move |change| {
            mailbox.send_to(id, |sandbox, reactor| sandbox.change_device(reactor, change));
        })?;
        guest.held.lock().unwrap_or_else(PoisonError::into_inner).0 = Some(server);
        Ok(guest)
    }

    pub(crate) async fn add_hybrid(
        placement: Placement,
        name: String,
        socket: HybridSocket,
        streams_per_tunnel: u32,
    ) -> Result<Self, Error> {
        let link = || Ok(Wire::Hybrid(Box::new(SocketLink::new(socket)?)));
        let guest = Self::add_to_core(placement, name, link, streams_per_tunnel).await?;
        guest.ask(Sandbox::start_hybrid).await?;
        Ok(guest)
    }

    /// `make_wire` runs on the guest's core.
    async fn add_to_core(
        Placement { id, core, mailbox, load }: Placement,
        name: String,
        make_wire: impl FnOnce() -> io::Result<Wire> + Send + 'static,
        streams_per_tunnel: u32,
    ) -> Result<Self, Error> {
        let ((publisher, status), (answer, added)) = (watch::channel(Status::default()), oneshot::channel());
        mailbox.send(move |core, _| {
            let _ = answer.send(make_wire().map(|wire| {
                core.sandboxes
                    .add(id, |owner| Sandbox::new(&name, owner, wire, streams_per_tunnel, publisher))
            }));
        });
        let guest = Self { id, core, mailbox, status, held: Mutex::new((None, Some(load))) };
        match added.await.map_err(|_| Error::Removed)?? {
            true => Ok(guest),
            false => Err(io::Error::other(format!("each core has its {MAX_SANDBOXES} sandboxes")).into()),
        }
    }

    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.clone()
    }

    /// The index of the core that owns this guest.
    pub fn core(&self) -> usize {
        self.core
    }

    /// Where its HTTP routes lead.
    pub fn place(&self) -> Place {
        Place { core: self.core, guest: self.id.0 }
    }

    /// For a guest that ran before this process did: until its agent connects, its clients wait and do not fail.
    /// That lasts for `patience`, and up to a second more.
    pub async fn await_agent(&self, patience: Duration) -> Result<(), Error> {
        self.ask(move |sandbox, _| sandbox.agent_wait.begin(Instant::now() + patience)).await
    }

    /// Joins each client of a bound listener to a port of the guest. While the agent is not connected, each is
    /// reset at once.
    pub async fn forward(&self, listener: TcpListener, guest_port: u16) -> Result<ForwardId, Error> {
        self.add_forward(Bound::Plain(listener::prepare(listener)?), guest_port).await
    }

    /// Likewise, once a client has sent a `CONNECT` whose credential `is_token`. That runs on the guest's core.
    pub async fn forward_gated(
        &self,
        listener: TcpListener,
        guest_port: u16,
        is_token: impl Fn(&[u8]) -> bool + Send + 'static,
    ) -> Result<ForwardId, Error> {
        self.add_forward(Bound::Gated(listener::prepare(listener)?, Box::new(is_token)), guest_port).await
    }

    /// Gives each client address of a bound socket a session with a UDP port of the guest.
    pub async fn forward_udp(&self, socket: UdpSocket, guest_port: u16) -> Result<ForwardId, Error> {
        socket.set_nonblocking(true)?;
        socket::widen_for_datagrams(socket.as_fd());
        let address = socket.local_addr()?;
        self.add_forward(Bound::Udp(socket, address), guest_port).await
    }

    async fn add_forward(&self, bound: Bound, guest_port: u16) -> Result<ForwardId, Error> {
        self.ask(move |sandbox, reactor| ForwardId(sandbox.forward(reactor, bound, guest_port))).await
    }

    /// Returns once the port is free. Connections already made carry on; UDP sessions end.
    pub async fn close_forward(&self, id: ForwardId) {
        let _ = self.ask(move |sandbox, reactor| sandbox.close_forward(reactor, id.0)).await;
    }

    /// Treats a connected TCP socket as a client of a forward.
    pub async fn join(&self, socket: OwnedFd, guest_port: u16) -> Result<(), Error> {
        let socket = TcpStream::from(socket);
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        let authority = loopback_authority(guest_port);
        self.ask(move |sandbox, reactor| sandbox.relay().open(reactor, socket.into(), &authority)).await
    }

    /// Call it once, before the guest starts. Until then nothing gets out.
    pub async fn let_out(&self, outbound: Outbound) -> Result<(), Error> {
        self.ask(|sandbox, reactor| sandbox.let_out(reactor, outbound)).await
    }

    /// The guest may hold connections of an earlier proxy. Knocks, once its device runs, until its agent connects.
    pub async fn seek_agent(&self) -> Result<(), Error> {
        self.ask(|sandbox, _| sandbox.seek_agent()).await
    }

    /// Replaces the grants at once, and cuts the connections of those that are gone. Then it waits until the agent,
    /// if one is connected, listens on them, and gives those that it could not bind. An old or hostile agent never
    /// answers: use a timeout.
    pub async fn set_host_ports(&self, ports: Vec<u16>) -> Result<Vec<u16>, Error> {
        let answer = self.ask(|sandbox, reactor| sandbox.set_host_ports(reactor, ports)).await?;
        Ok(answer.await.unwrap_or_default())
    }

    /// Cuts what the egress rules no longer allow.
    pub async fn recheck(&self) -> Result<(), Error> {
        self.ask(Sandbox::recheck).await
    }

    /// Asks the agent to look now. A hostile agent may never answer: use a timeout.
    pub async fn scan_ports(&self) -> Result<Vec<Port>, Error> {
        let answer = self.ask(|sandbox, _| sandbox.scan_ports()).await?.ok_or(Error::NotConnected)?;
        answer.await.map_err(|_| Error::NotConnected)
    }

    /// Says whether [`status`](Self::status) must keep up with the ports of a quiet guest, as at first it does. That
    /// wakes the agent twice a second.
    pub fn watch_ports(&self, is_watched: bool) {
        self.mailbox.send_to(self.id, move |sandbox, _| sandbox.watch_ports(is_watched));
    }

    /// Signals the guest's command.
    pub async fn signal(&self, number: i32) -> Result<(), Error> {
        self.ask(move |sandbox, _| sandbox.signal(number)).await?.then_some(()).ok_or(Error::NotConnected)
    }

    pub async fn counters(&self) -> Result<Counters, Error> {
        self.ask(|sandbox, _| sandbox.counters()).await
    }

    /// Returns once its listeners and connections are closed. Later calls answer [`Error::Removed`].
    pub async fn remove(&self) {
        let _ = self.start_removal().await;
    }

    fn start_removal(&self) -> oneshot::Receiver<()> {
        let (id, (answer, removed)) = (self.id, oneshot::channel());
        self.mailbox.send(move |core, reactor| {
            core.remove(reactor, id);
            let _ = answer.send(());
        });
        *self.held.lock().unwrap_or_else(PoisonError::into_inner) = (None, None);
        removed
    }

    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Sandbox, &mut Reactor) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (answer, answered) = oneshot::channel();
        self.mailbox.send_to(self.id, |sandbox, reactor| drop(answer.send(question(sandbox, reactor))));
        answered.await.map_err(|_| Error::Removed)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.start_removal();
    }
}
