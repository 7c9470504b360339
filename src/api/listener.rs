//! Accepts the API's connections, and takes them back from the data plane. No error ends it or makes it spin.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use ringway_proxy::{OwnPort, reset_on_close};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::sleep;

use super::Access;
use super::conversation::Services;
use super::drain::{Drain, Seat};
use super::peer::{Peer, Sockets};
use super::reserve::Reserve;
use crate::daemon::Registry;
use crate::error::{Context, Error, Result};
use crate::gateway::WayBack;
use crate::limits::{ACCEPT_PAUSE, MAX_API_CONNECTIONS, MAX_RETURNED_CONNECTIONS};
use crate::readiness::Readable;
use crate::upgrade::listeners;

/// A connection that the data plane gives back, and what it has read of the next request.
pub(super) type Returned = (std::net::TcpStream, Vec<u8>);

pub struct Listener {
    socket: Readable,
    address: SocketAddr,
    /// No sandbox is granted the port, or let out to it.
    _claim: OwnPort,
    reserve: Reserve,
    /// Without it, every caller needs a key.
    sockets: Option<Sockets>,
    returned: (mpsc::Sender<Returned>, mpsc::Receiver<Returned>),
    drain: Rc<Drain>,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let socket =
            listeners::door("--api", Some(address), || listeners::tcp(address)).map_err(|error| {
                Error::invalid(
                    format!("cannot listen on {address}: {error}"),
                    "Choose another address with `--api`.",
                )
            })?;
        // Callers wait here while connections or descriptors are short.
        rustix::net::listen(&socket, MAX_API_CONNECTIONS as i32).context("set the API's backlog")?;
        // Their sockets inherit this, so that only a clean close sends FIN.
        reset_on_close(socket.as_fd());
        let sockets = Sockets::open().inspect_err(|error| {
            tracing::warn!("every caller needs a key, as sock_diag cannot say which user calls: {error}");
        });
        let address = socket.local_addr().context("find the API's address")?;
        let copy = socket.try_clone().context("keep the API's socket")?;
        let returned = mpsc::channel(MAX_RETURNED_CONNECTIONS);
        Ok(Self {
            address,
            _claim: OwnPort::claim(address.port()),
            socket: socket
                .set_nonblocking(true)
                .and_then(|()| Readable::new(socket.into()))
                .context("watch the API's socket")?,
            reserve: Reserve::new().context("set descriptors aside for the API")?,
            sockets: sockets.ok(),
            drain: Rc::new(Drain::new(copy.into(), returned.0.clone())),
            returned,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn drain(&self) -> Rc<Drain> {
        Rc::clone(&self.drain)
    }

    /// How the data plane gives a connection back.
    pub fn way_back(&self) -> WayBack {
        let returned = self.returned.0.clone();
        Box::new(move |stream, read| drop(returned.try_send((stream, read))))
    }

    pub async fn serve(self, registry: Arc<Registry>, access: Access) -> Infallible {
        let Self { socket, reserve, sockets, returned: (_, mut returned), drain, .. } = self;
        let (web, access) = (registry.gateway.web.clone(), Arc::new(access));
        let router = super::router(registry, Arc::clone(&access));
        let services = Rc::new(Services { router, access, web, reserve, crowd: Default::default() });
        let places = Arc::new(Semaphore::new(MAX_API_CONNECTIONS));
        loop {
            let place = Arc::clone(&places).acquire_owned().await;
            let (stream, read) = tokio::select! {
                Some(returned) = returned.recv() => returned,
                stream = accept_until_drain(&socket, &services.reserve, &drain) => (stream, Vec::new()),
            };
            // Nothing that the data plane knew of a caller is believed here: the kernel is asked again.
            let peer = identify(sockets.as_ref(), &stream);
            let stream = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream));
            let (Ok(peer), Ok(stream)) = (peer, stream) else {
                services.reserve.refill();
                continue;
            };
            let (services, seat) = (Rc::clone(&services), Seat::take(&drain));
            tokio_uring::spawn(async move {
                tokio::select! {
                    biased;
                    () = seat.cut() => {}
                    () = services.converse(stream, read, peer, &seat) => {}
                }
                drop(place);
            });
        }
    }
}

fn identify(sockets: Option<&Sockets>, stream: &std::net::TcpStream) -> io::Result<Peer> {
    let (caller, server) = (stream.peer_addr()?, stream.local_addr()?);
    Ok(Peer { user: sockets.and_then(|sockets| sockets.owner(caller, server)), reached: server.ip() })
}

async fn accept_until_drain(socket: &Readable, reserve: &Reserve, drain: &Drain) -> std::net::TcpStream {
    tokio::select! {
        biased;
        () = drain.begun() => std::future::pending().await,
        stream = accept(socket, reserve) => stream,
    }
}

async fn accept(socket: &Readable, reserve: &Reserve) -> std::net::TcpStream {
    let mut has_warned = false;
    loop {
        match socket.until(|socket| take_caller(socket, reserve)).await {
            Ok(accepted) => return accepted.into(),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("the API cannot accept a connection, and keeps trying: {error}");
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn take_caller(socket: &OwnedFd, reserve: &Reserve) -> io::Result<OwnedFd> {
    let accept = || accept_with(socket, SocketFlags::CLOEXEC);
    match accept() {
        Err(Errno::MFILE) => {
            // `accept` wants its descriptor before it looks for a caller. Spend no spare on nobody.
            if poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&Timespec::default()))? == 0 {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            reserve.release();
            Ok(accept()?)
        }
        accepted => Ok(accepted?),
    }
}
