//! Keeps an agent that shares the host's network from dialling the host's own services.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::listeners::{Listeners, Protocol};
use super::owners::Owners;

/// A search can miss a socket that is passing between processes, so "not ours" is believed only this long.
const STRANGER_MEMORY: Duration = Duration::from_secs(1);

pub(crate) struct Guard {
    listeners: Listeners,
    owners: Owners,
    /// When what is no longer true was last forgotten.
    tidied: Instant,
}

impl Guard {
    pub fn new(protocol: Protocol) -> Self {
        Self { listeners: Listeners::new(protocol), owners: Owners::default(), tidied: Instant::now() }
    }

    /// Whether something listens at `address` now, and every socket that could answer there is the guest's.
    pub fn allows(&mut self, address: SocketAddr) -> bool {
        if self.tidied.elapsed() > STRANGER_MEMORY {
            self.tidied = Instant::now();
            self.owners.forget_unknown();
            let open = self.listeners.list(None).unwrap_or_default();
            self.owners.keep_only(open.iter().map(|socket| socket.inode));
        }
        let mut sockets = self.listeners.list(Some(address.port())).unwrap_or_default();
        sockets.retain(|socket| socket.answers_at(address.ip()));
        self.owners.learn(sockets.iter().map(|socket| socket.inode));
        !sockets.is_empty() && sockets.iter().all(|socket| self.owners.name(socket.inode).is_some())
    }
}
