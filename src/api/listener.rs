//! Accepts and serves the API's connections. No error ends it or makes it spin.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::peer::{Peer, Sockets};
use super::reserve::Reserve;
use super::unparsed::Filtered;
use crate::error::{Context, Error, Result};
use crate::limits::{
    ACCEPT_PAUSE, LINGER_TIMEOUT, MAX_API_CONNECTIONS, MAX_HEAD_BYTES, MAX_HEADERS, REQUEST_TIMEOUT,
};
use crate::readiness::Readable;

pub struct Listener {
    socket: Readable,
    address: SocketAddr,
    reserve: Rc<Reserve>,
    /// Without it, every caller needs a key.
    sockets: Option<Sockets>,
}

impl Listener {
    pub async fn bind(address: SocketAddr) -> Result<Self> {
        let socket = TcpListener::bind(address).await.map_err(|error| {
            Error::invalid(
                format!("cannot listen on {address}: {error}"),
                "Choose another address with `--api`.",
            )
        })?;
        // Callers wait here while connections or descriptors are short.
        rustix::net::listen(&socket, MAX_API_CONNECTIONS as i32).context("set the API's backlog")?;
        let sockets = Sockets::open().inspect_err(|error| {
            tracing::warn!("every caller needs a key, as sock_diag cannot say which user calls: {error}");
        });
        Ok(Self {
            address: socket.local_addr().context("find the API's address")?,
            socket: socket
                .into_std()
                .and_then(|socket| Readable::new(socket.into()))
                .context("watch the API's socket")?,
            reserve: Rc::new(Reserve::new().context("set descriptors aside for the API")?),
            sockets: sockets.ok(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn serve(self, router: Router) -> Infallible {
        let places = Arc::new(Semaphore::new(MAX_API_CONNECTIONS));
        loop {
            let place = Arc::clone(&places).acquire_owned().await;
            let (mut stream, caller) = self.accept().await;
            let user =
                self.sockets.as_ref().and_then(|sockets| sockets.owner(caller, stream.local_addr().ok()?));
            let (router, reserve) = (router.clone(), Rc::clone(&self.reserve));
            tokio_uring::spawn(async move {
                converse(&mut stream, router, Peer { user }).await;
                if let Ok(stream) = stream.into_std() {
                    reserve.close(stream.into());
                }
                drop(place);
            });
        }
    }

    async fn accept(&self) -> (TcpStream, SocketAddr) {
        let mut has_warned = false;
        loop {
            match self.socket.until(|socket| self.take_caller(socket)).await {
                Ok(accepted) => return accepted,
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

    fn take_caller(&self, socket: &OwnedFd) -> io::Result<(TcpStream, SocketAddr)> {
        let accept = || acceptfrom_with(socket, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK);
        let (stream, caller) = match accept() {
            Err(Errno::MFILE) => {
                // `accept` wants its descriptor before it looks for a caller. Spend no spare on nobody.
                if poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&Timespec::default()))? == 0 {
                    return Err(io::ErrorKind::WouldBlock.into());
                }
                self.reserve.release();
                accept()?
            }
            accepted => accepted?,
        };
        let caller = caller.ok_or(Errno::CONNABORTED)?.try_into()?;
        Ok((TcpStream::from_std(stream.into())?, caller))
    }
}

async fn converse(stream: &mut TcpStream, router: Router, peer: Peer) {
    let _ = stream.set_nodelay(true);
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).half_close(true);
    // Room beyond the limit, so that a head over it gets our own answer.
    http.max_headers(MAX_HEADERS).max_buf_size(4 * MAX_HEAD_BYTES);
    let mut filtered = Filtered::new(stream);
    // An error is the client's own, and ends only its connection.
    if let Err(error) = http.serve_connection(TokioIo::new(&mut filtered), service).await {
        let _ = timeout(LINGER_TIMEOUT, filtered.answer(&error)).await;
    }

    // Closing with a refused body unread would send a reset, which can destroy the refusal.
    let _ = stream.shutdown().await;
    let _ = timeout(LINGER_TIMEOUT, tokio::io::copy(stream, &mut tokio::io::sink())).await;
}
