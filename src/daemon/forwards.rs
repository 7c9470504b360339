//! One sandbox's forwards.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_proxy::{ForwardId, Guest};
use serde::Serialize;

use crate::error::{Code, Error, Result};
use crate::sandbox::listen_for_clients;

#[derive(Clone, Copy, Serialize)]
pub struct Forward {
    pub host: SocketAddr,
    pub guest_port: NonZeroU16,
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
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
    ) -> Result<Forward> {
        let _turn = self.turn.lock().await;
        self.add(guest, host_port, guest_port).await
    }

    /// The oldest forward to `guest_port`, or else a new one.
    pub async fn find_or_open(&self, guest: &Guest, guest_port: NonZeroU16) -> Result<Forward> {
        let _turn = self.turn.lock().await;
        match self.list().into_iter().find(|forward| forward.guest_port == guest_port) {
            Some(forward) => Ok(forward),
            None => self.add(guest, None, guest_port).await,
        }
    }

    /// The caller has the turn.
    async fn add(
        &self,
        guest: &Guest,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
    ) -> Result<Forward> {
        if self.entries().len() >= self.limit {
            return Err(too_many(self.limit));
        }
        let (listener, host) = listen_for_clients(host_port)?;
        let id = guest.forward(listener, guest_port.get()).await?;
        let forward = Forward { host, guest_port };
        self.entries().push((forward, id));
        Ok(forward)
    }

    pub async fn close(&self, guest: &Guest, host_port: u16) -> Result<Forward> {
        let _turn = self.turn.lock().await;
        let found = self.entries().extract_if(.., |(forward, _)| forward.host.port() == host_port).next();
        let (forward, id) = found.ok_or_else(|| {
            let cause = format!("the sandbox has no forward on host port {host_port}");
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
