//! One sandbox's forwards.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_proxy::{ForwardId, Guest};
use serde::Serialize;

use super::restore::Tenure;
use super::{Registry, Sandbox};
use crate::error::{Code, Error, Result};
use crate::sandbox::{Entrance, Protocol};
use crate::store::{Change, SavedForward};

#[derive(Clone, Serialize)]
pub struct Forward {
    pub host: SocketAddr,
    pub guest_port: NonZeroU16,
    #[serde(flatten)]
    pub kind: Kind,
    /// Why its port could not be had again after a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<Error>,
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
    entries: Mutex<Vec<Entry>>,
}

#[derive(Clone)]
struct Entry {
    saved: SavedForward,
    tenure: Tenure<ForwardId>,
}

impl Entry {
    fn forward(&self) -> Forward {
        let SavedForward { host_port, guest_port, kind } = self.saved;
        Forward {
            host: (Ipv4Addr::LOCALHOST, host_port).into(),
            guest_port,
            kind,
            fault: self.tenure.fault(),
        }
    }
}

impl From<&Forward> for SavedForward {
    fn from(forward: &Forward) -> Self {
        Self { host_port: forward.host.port(), guest_port: forward.guest_port, kind: forward.kind }
    }
}

impl Forwards {
    /// Those that were `saved` come back even if the limit is lower now.
    pub fn new(limit: usize, saved: Vec<SavedForward>) -> Self {
        let entries = saved.into_iter().map(|saved| Entry { saved, tenure: Tenure::Untried }).collect();
        Self { limit, turn: tokio::sync::Mutex::default(), entries: Mutex::new(entries) }
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Forward> {
        self.entries().iter().map(Entry::forward).collect()
    }

    /// Forgets the forwards of a removed guest, once no change under way can still hold a listener.
    pub async fn clear(&self) {
        let _turn = self.turn.lock().await;
        self.entries().clear();
    }

    fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sandbox {
    pub fn forwards(&self) -> Vec<Forward> {
        self.forwards.list()
    }

    pub async fn forward(
        &self,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
        kind: Kind,
    ) -> Result<Forward> {
        self.await_agent().await;
        let _turn = self.forwards.turn.lock().await;
        self.add_forward(host_port, guest_port, kind).await
    }

    /// The oldest plain forward to `guest_port` that is open, or else a new one.
    pub async fn any_forward(&self, guest_port: NonZeroU16) -> Result<Forward> {
        self.await_agent().await;
        let (_turn, kind) = (self.forwards.turn.lock().await, Kind::default());
        self.connected_guest()?;
        let serves = |it: &Forward| (it.guest_port, it.kind) == (guest_port, kind) && it.fault.is_none();
        match self.forwards().into_iter().find(serves) {
            Some(found) => Ok(found),
            None => self.add_forward(None, guest_port, kind).await,
        }
    }

    /// The caller has the turn.
    async fn add_forward(
        &self,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
        kind: Kind,
    ) -> Result<Forward> {
        let guest = self.connected_guest()?;
        if self.forwards.entries().len() >= self.forwards.limit {
            return Err(too_many(self.forwards.limit));
        }
        let (saved, id) = self.listen(guest, host_port, guest_port, kind).await?;
        if let Err(error) = self.write(Change::AddForward(saved)).await {
            guest.close_forward(id).await;
            return Err(error);
        }
        let entry = Entry { saved, tenure: Tenure::Open(id) };
        self.forwards.entries().push(entry.clone());
        Ok(entry.forward())
    }

    /// One of `ports`. The end of the creation stores them all.
    pub(super) async fn open_first_forward(&self, guest: &Guest, guest_port: NonZeroU16) -> Result<()> {
        let (saved, id) = self.listen(guest, None, guest_port, Kind::default()).await?;
        self.forwards.entries().push(Entry { saved, tenure: Tenure::Open(id) });
        Ok(())
    }

    /// Tries for the port of each stored forward that lacks it. Returns whether all have theirs.
    pub(super) async fn reopen_forwards(&self, registry: &Registry, guest: &Guest) -> bool {
        let _turn = self.forwards.turn.lock().await;
        let entries = self.forwards.entries().clone();
        for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| !entry.tenure.is_open()) {
            let Forward { host, guest_port, kind, .. } = entry.forward();
            let outcome = self.listen(guest, NonZeroU16::new(host.port()), guest_port, kind).await;
            let outcome = outcome.map(|(_, id)| id);
            self.forwards.entries()[index].tenure.note(outcome, (host, kind.protocol), self, registry);
        }
        self.forwards.entries().iter().all(|entry| entry.tenure.is_open())
    }

    async fn listen(
        &self,
        guest: &Guest,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
        kind: Kind,
    ) -> Result<(SavedForward, ForwardId)> {
        let (entrance, host) = Entrance::bind(kind.protocol, host_port)?;
        let id = match entrance {
            Entrance::Tcp(listener, _claim) if kind.auth => {
                guest.forward_gated(listener, guest_port.get(), self.routes.token_check()).await?
            }
            entrance => entrance.forward(guest, guest_port).await?,
        };
        Ok((SavedForward { host_port: host.port(), guest_port, kind }, id))
    }

    /// Without a `protocol` it is the TCP forward on that port or, if there is none, the UDP one.
    pub async fn close_forward(&self, host_port: u16, protocol: Option<Protocol>) -> Result<Forward> {
        let _turn = self.forwards.turn.lock().await;
        let guest = self.guest_if_any()?;
        let find = |protocol| {
            let is_it = |it: &Entry| (it.saved.host_port, it.saved.kind.protocol) == (host_port, protocol);
            self.forwards.entries().iter().position(is_it)
        };
        let found = protocol.map_or_else(|| find(Protocol::Tcp).or_else(|| find(Protocol::Udp)), find);
        let index = found.ok_or_else(|| {
            let cause = format!("the sandbox has no such forward on host port {host_port}");
            Code::NotFound.because(cause, "Name the port on the host, which GET …/forward lists.")
        })?;
        let saved = self.forwards.entries()[index].saved;
        self.write(Change::RemoveForward(saved)).await?;
        let entry = self.forwards.entries().remove(index);
        if let (Some(guest), &Tenure::Open(id)) = (guest, &entry.tenure) {
            guest.close_forward(id).await;
        }
        Ok(Forward { fault: None, ..entry.forward() })
    }
}

pub(super) fn too_many(limit: usize) -> Error {
    Code::TooManyStreams.because(
        format!("a sandbox may have at most {limit} forwards"),
        "Close one, or start the daemon with a higher `--max-forwards`.",
    )
}
