//! One connection to the API: its calls go to hyper, and at an `expose` request or after a `connect` it
//! moves to the data plane.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::num::NonZeroU16;
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderValue, header};
use axum::response::IntoResponse;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use ringway_http::{Caller, Door};
use ringway_proxy::{Web, finish_on_close, has_room_for_client};
use rustix::io::Errno;
use rustix::net::sockopt::set_socket_linger;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::sync::SetOnce;
use tokio::time::timeout;

use super::Access;
use super::drain::Seat;
use super::patience::{Crowd, Member, WriteTimer};
use super::peer::Peer;
use super::reserve::Reserve;
use super::sorter::Sorter;
use super::unparsed::{self, Filtered, Inflow};
use crate::daemon::Sandbox;
use crate::error::{Error, Result};
use crate::limits::{API_READ_BYTES, LINGER_TIMEOUT, MAX_HEAD_BYTES, MAX_HEADERS, REQUEST_TIMEOUT};

/// What every connection is served with.
pub(super) struct Services {
    pub router: Router,
    pub access: Arc<Access>,
    pub web: Web,
    pub reserve: Reserve,
    pub crowd: Crowd,
}

/// An extension of an answer that is its connection's last.
#[derive(Clone)]
pub(super) enum Sequel {
    /// Its body lasts until the client leaves.
    Endless,
    /// After its head, the connection leads to this port of the guest.
    Join(Arc<Sandbox>, NonZeroU16),
}

/// What becomes of a connection after its calls.
enum Fate {
    Close,
    /// It is too slow, or its place is needed, so nothing waits for it.
    Drop,
    /// With what has been read, from the start of the `expose` request on.
    Expose(Vec<u8>),
    Join(Arc<Sandbox>, NonZeroU16),
}

impl Services {
    /// Serves `stream` until it ends or moves. `read` has been taken from it already.
    pub async fn converse(&self, mut stream: TcpStream, read: Vec<u8>, peer: Peer, seat: &Seat) {
        let member = self.crowd.join();
        match self.answer_calls(&mut stream, read, peer, seat, &member).await {
            Fate::Close => {}
            Fate::Drop => {
                let _ = set_socket_linger(&stream, Some(Duration::ZERO));
                return self.close(stream);
            }
            Fate::Expose(read) => match self.check_room(&stream) {
                Ok(()) => return self.hand_over(stream, read, peer),
                Err(error) => _ = timeout(LINGER_TIMEOUT, unparsed::refuse(&mut stream, &error)).await,
            },
            Fate::Join(sandbox, port) => return join(stream, &sandbox, port).await,
        }

        // Closing with a refused body unread would send a reset, which can destroy the refusal.
        finish_on_close(stream.as_fd());
        let _ = stream.shutdown().await;
        seat.linger(LINGER_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
        self.close(stream);
    }

    fn close(&self, stream: TcpStream) {
        if let Ok(stream) = stream.into_std() {
            self.reserve.close(stream.into());
        }
    }

    async fn answer_calls(
        &self,
        stream: &mut TcpStream,
        read: Vec<u8>,
        peer: Peer,
        seat: &Seat,
        member: &Member<'_>,
    ) -> Fate {
        let _ = stream.set_nodelay(true);
        let (reader, writer) = stream.split();
        let inflow = RefCell::new(Inflow { stream: reader, sorter: Sorter::new(read) });
        let (router, sequel) = (TowerToHyperService::new(self.router.clone()), SetOnce::new());
        let write_timeout = Cell::new(Some(self.web.idle_timeout()));
        let service = service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(peer);
            let needs_no_key = request.uri().path() == super::HEALTH;
            let (inflow, write_timeout, sequel) = (&inflow, &write_timeout, &sequel);
            let call = seat.begin_call();
            member.begin_call();
            router.call(request).map_ok(move |mut answer| {
                member.end_call(!needs_no_key && !answer.status().is_client_error());
                drop(call);
                if seat.is_draining() {
                    answer
                        .headers_mut()
                        .entry(header::CONNECTION)
                        .or_insert(HeaderValue::from_static("close"));
                }
                let Some(wanted) = answer.extensions_mut().remove() else { return answer };
                if let Err(error) = self.check_sequel(&wanted, &inflow.borrow()) {
                    return ([(header::CONNECTION, "close")], error).into_response();
                }
                // The readers of events have a cap of their own, and may pause for as long as they like.
                if matches!(wanted, Sequel::Endless) {
                    member.begin_call();
                    write_timeout.set(None);
                }
                let _ = sequel.set(wanted);
                answer
            })
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).half_close(true);
        // Room beyond the limit, so that a head over it gets our own answer.
        http.max_headers(MAX_HEADERS).max_buf_size(4 * MAX_HEAD_BYTES);
        let mut filtered = Filtered::new(&inflow, writer, WriteTimer::new(&write_timeout));
        // hyper reads nothing while it answers, so it would learn that a client has left only by writing.
        let has_left = async {
            let Sequel::Endless = sequel.wait().await else { return None };
            seat.excuse();
            poll_fn(|context| poll_end(&mut inflow.borrow_mut().stream, context)).await;
            Some(())
        };
        let serve = async {
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut filtered), service));
            loop {
                tokio::select! {
                    biased;
                    served = &mut connection => return served,
                    () = seat.outstayed() => {}
                }
                if !inflow.borrow().sorter.holds_bytes() {
                    // An answer under way is finished first.
                    connection.as_mut().graceful_shutdown();
                    return connection.await;
                }
            }
        };
        let served = tokio::select! {
            biased;
            served = serve => served,
            Some(()) = has_left => return Fate::Close,
            () = member.dismissed() => return Fate::Drop,
        };
        // An error is the client's own, and ends only its connection.
        if let Err(error) = served {
            if filtered.has_stalled() {
                return Fate::Drop;
            }
            let _ = timeout(LINGER_TIMEOUT, filtered.answer(&error)).await;
            return Fate::Close;
        }
        match sequel.into_inner() {
            Some(Sequel::Join(sandbox, port)) => Fate::Join(sandbox, port),
            Some(Sequel::Endless) => Fate::Close,
            None => inflow.into_inner().sorter.into_expose().map_or(Fate::Close, Fate::Expose),
        }
    }

    fn check_sequel(&self, sequel: &Sequel, inflow: &Inflow<'_>) -> Result<()> {
        if matches!(sequel, Sequel::Join(..)) && !inflow.sorter.is_at_request_end() {
            return Err(Error::invalid(
                "bytes came before the upgrade was answered, or an earlier request was ambiguous",
                "Use a new connection, and wait for the 101 before you send to the guest.",
            ));
        }
        self.check_room(inflow.stream.as_ref())
    }

    /// A connection that moves or never ends may keep no descriptor that is set aside.
    fn check_room(&self, stream: &TcpStream) -> Result<()> {
        if self.reserve.refill() && has_room_for_client(stream.as_fd()) {
            return Ok(());
        }
        Err(Error::io("take a connection that lasts", Errno::MFILE.into()))
    }

    fn hand_over(&self, stream: TcpStream, read: Vec<u8>, peer: Peer) {
        // These fail only for a client that has gone.
        let (Ok(address), Ok(stream)) = (stream.peer_addr(), stream.into_std()) else { return };
        let door = Door::Api { is_trusted: self.access.trusts(peer) };
        let caller = Caller { address: address.ip().to_canonical(), door, is_tls: false, is_http2: false };
        self.web.adopt(stream, read, caller);
    }
}

async fn join(stream: TcpStream, sandbox: &Sandbox, port: NonZeroU16) {
    let Ok(stream) = stream.into_std() else { return };
    match sandbox.connected_guest() {
        Ok(guest) => _ = guest.join(stream.into(), port.get()).await,
        // As a forward's client would see it.
        Err(_) => _ = set_socket_linger(&stream, Some(Duration::ZERO)),
    }
}

/// Drops what the client sends, until it has no more to send.
fn poll_end(stream: &mut ReadHalf<'_>, context: &mut Context<'_>) -> Poll<()> {
    loop {
        let mut room = [0; API_READ_BYTES];
        let mut unwanted = ReadBuf::new(&mut room);
        if ready!(Pin::new(&mut *stream).poll_read(context, &mut unwanted)).is_err()
            || unwanted.filled().is_empty()
        {
            return Poll::Ready(());
        }
    }
}
