//! One connection to the API: its calls go to hyper, and at an `expose` request it moves to the data plane.

use std::os::fd::AsFd;
use std::sync::Arc;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use ringway_http::{Caller, Door};
use ringway_proxy::{Web, has_room_for_client};
use rustix::io::Errno;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Access;
use super::peer::Peer;
use super::reserve::Reserve;
use super::sorter::Sorter;
use super::unparsed::{self, Filtered};
use crate::error::Error;
use crate::limits::{LINGER_TIMEOUT, MAX_HEAD_BYTES, MAX_HEADERS, REQUEST_TIMEOUT};

/// What every connection is served with.
pub(super) struct Services {
    pub router: Router,
    pub access: Arc<Access>,
    pub web: Web,
    pub reserve: Reserve,
}

impl Services {
    /// Serves `stream` until it ends or moves. `read` has been taken from it already.
    pub async fn converse(&self, mut stream: TcpStream, read: Vec<u8>, peer: Peer) {
        if let Some(read) = self.answer_calls(&mut stream, read, peer).await {
            // Once it has moved, nothing counts it. So it may keep no descriptor that is set aside.
            if self.reserve.refill() && has_room_for_client(stream.as_fd()) {
                return self.hand_over(stream, read, peer);
            }
            let error = Error::io("take a connection for a guest", Errno::MFILE.into());
            let _ = timeout(LINGER_TIMEOUT, unparsed::refuse(&mut stream, &error)).await;
        }

        // Closing with a refused body unread would send a reset, which can destroy the refusal.
        let _ = stream.shutdown().await;
        let _ = timeout(LINGER_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
        if let Ok(stream) = stream.into_std() {
            self.reserve.close(stream.into());
        }
    }

    /// If an `expose` request follows the calls, returns what has been read from its start on.
    async fn answer_calls(&self, stream: &mut TcpStream, read: Vec<u8>, peer: Peer) -> Option<Vec<u8>> {
        let _ = stream.set_nodelay(true);
        let router = TowerToHyperService::new(self.router.clone());
        let service = service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(peer);
            router.call(request)
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).half_close(true);
        // Room beyond the limit, so that a head over it gets our own answer.
        http.max_headers(MAX_HEADERS).max_buf_size(4 * MAX_HEAD_BYTES);
        let mut sorter = Sorter::new(read);
        let mut filtered = Filtered::new(stream, &mut sorter);
        // An error is the client's own, and ends only its connection.
        if let Err(error) = http.serve_connection(TokioIo::new(&mut filtered), service).await {
            let _ = timeout(LINGER_TIMEOUT, filtered.answer(&error)).await;
            return None;
        }
        sorter.into_expose()
    }

    fn hand_over(&self, stream: TcpStream, read: Vec<u8>, peer: Peer) {
        // These fail only for a client that has gone.
        let (Ok(address), Ok(stream)) = (stream.peer_addr(), stream.into_std()) else { return };
        let door = Door::Api { is_trusted: self.access.trusts(peer) };
        let caller = Caller { address: address.ip().to_canonical(), door, is_tls: false, is_http2: false };
        self.web.adopt(stream, read, caller);
    }
}
