//! One sandbox's forwards.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_proxy::{ForwardId, Guest};
use serde::Serialize;

use super::routes::Routes;
use crate::error::{Code, Error, Result};
use crate::sandbox::{Entrance, Protocol};

#[derive(Clone, Copy, Serialize)]
pub struct Forward {
    pub host: SocketAddr,
    pub guest_port: NonZeroU16,
    #[serde(flatten)]
    pub kind: Kind,
}

/// The default is a plain forward, of which an answer says nothing more.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub struct Kind {
    #[serde(skip_serializing_if = "Protocol::is_tcp")]
    pub protocol: Protocol,
    /// For TCP: each client first shows the sandbox's token.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub auth: bool,
}

pub(super) struct Forwards {
    limit: usize,
    /// Held for the whole of a change, so that the limit holds however many callers there are.
    turn: tokio::sync::Mutex<()>,
    open: Mutex<Vec<(Forward, ForwardId)>>,
}

impl Forwards {
    pub fn new(limit: usize) -> Self {
        Self { limit, turn: tokio::sync::Mutex::default(), open: Mutex::default() }
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Forward> {
        self.entries().iter().map(|&(forward, _)| forward).collect()
    }

    pub async fn open(
        &self,
        guest: &Guest,
        routes: &Routes,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
        kind: Kind,
    ) -> Result<Forward> {
        let _turn = self.turn.lock().await;
        let (entrance, host) = self.bind(kind.protocol, host_port)?;
        let id = match entrance {
            Entrance::Tcp(listener, _claim) if kind.auth => {
                guest.forward_gated(listener, guest_port.get(), routes.token_check()).await?
            }
            entrance => entrance.forward(guest, guest_port).await?,
        };
        Ok(self.keep(Forward { host, guest_port, kind }, id))
    }

    /// The oldest plain forward to `guest_port`, or else a new one.
    pub async fn find_or_open(&self, guest: &Guest, guest_port: NonZeroU16) -> Result<Forward> {
        let (_turn, kind) = (self.turn.lock().await, Kind::default());
        if let Some(found) = self.list().into_iter().find(|it| (it.guest_port, it.kind) == (guest_port, kind))
        {
            return Ok(found);
        }
        let (entrance, host) = self.bind(kind.protocol, None)?;
        let id = entrance.forward(guest, guest_port).await?;
        Ok(self.keep(Forward { host, guest_port, kind }, id))
    }

    /// The caller has the turn.
    fn bind(&self, protocol: Protocol, host_port: Option<NonZeroU16>) -> Result<(Entrance, SocketAddr)> {
        if self.entries().len() >= self.limit {
            return Err(too_many(self.limit));
        }
        Entrance::bind(protocol, host_port)
    }

    fn keep(&self, forward: Forward, id: ForwardId) -> Forward {
        self.entries().push((forward, id));
        forward
    }

    /// Without a `protocol` it is the TCP forward on that port or, if there is none, the UDP one.
    pub async fn close(&self, guest: &Guest, host_port: u16, protocol: Option<Protocol>) -> Result<Forward> {
        let _turn = self.turn.lock().await;
        let take = |protocol| {
            let is_it = |it: &Forward| (it.host.port(), it.kind.protocol) == (host_port, protocol);
            self.entries().extract_if(.., |(forward, _)| is_it(forward)).next()
        };
        let found = protocol.map_or_else(|| take(Protocol::Tcp).or_else(|| take(Protocol::Udp)), take);
        let (forward, id) = found.ok_or_else(|| {
            let cause = format!("the sandbox has no such forward on host port {host_port}");
            Code::NotFound.because(cause, "Name the port on the host, which GET …/forward lists.")
        })?;
        guest.close_forward(id).await;
        Ok(forward)
    }

    /// Forgets the forwards of a removed guest, once no change under way can still hold a listener.
    pub async fn clear(&self) {
        let _turn = self.turn.lock().await;
        self.entries().clear();
    }

    fn entries(&self) -> MutexGuard<'_, Vec<(Forward, ForwardId)>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) fn too_many(limit: usize) -> Error {
    Code::TooManyStreams.because(
        format!("a sandbox may have at most {limit} forwards"),
        "Close one, or start the daemon with a higher `--max-forwards`.",
    )
}
