//! A sandbox's own ports on the gateway's address: `proxy_port` and `http_port`. They close with its guest.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_http::Door;
use ringway_proxy::Guest;
use serde::Serialize;

use super::restore::Tenure;
use super::{Registry, Sandbox};
use crate::error::{Context, Error, Result};
use crate::gateway::Gateway;
use crate::sandbox::{Protocol, listen_ungranted};

/// The guest's port that `http_port` leads to.
pub const HTTP_PORT: u16 = 8080;

/// As the API shows them. A fault says why a port could not be had again after a restart.
#[derive(Serialize)]
pub struct OwnPorts {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_address: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_fault: Option<Error>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_address: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_fault: Option<Error>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Proxy,
    Http,
}

#[derive(Clone)]
struct Entry {
    role: Role,
    address: SocketAddr,
    tenure: Tenure<()>,
}

pub(super) struct Doors(Mutex<Vec<Entry>>);

impl Doors {
    /// Only the ports are stored, so they follow a gateway that has moved to another `ip`.
    pub fn new(ip: IpAddr, proxy_port: Option<NonZeroU16>, http_port: Option<NonZeroU16>) -> Self {
        let entry = |(role, port): (_, Option<NonZeroU16>)| {
            Some(Entry { role, address: (ip, port?.get()).into(), tenure: Tenure::Untried })
        };
        let stored = [(Role::Proxy, proxy_port), (Role::Http, http_port)];
        Self(Mutex::new(stored.into_iter().filter_map(entry).collect()))
    }

    fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sandbox {
    pub fn own_ports(&self) -> OwnPorts {
        let entries = self.doors.entries();
        let [proxy, http] = [Role::Proxy, Role::Http].map(|role| entries.iter().find(|it| it.role == role));
        OwnPorts {
            proxy_address: proxy.map(|it| it.address),
            proxy_fault: proxy.and_then(|it| it.tenure.fault()),
            http_address: http.map(|it| it.address),
            http_fault: http.and_then(|it| it.tenure.fault()),
        }
    }

    /// Gives a new sandbox those that it asked for.
    pub(super) async fn open_own_ports(&self, gateway: &Gateway, guest: &Guest) -> Result<()> {
        for (role, is_wanted) in [(Role::Proxy, self.spec.proxy_port), (Role::Http, self.spec.http_port)] {
            if is_wanted {
                let address = self.open_own_port(gateway, guest, role, 0).await?;
                self.doors.entries().push(Entry { role, address, tenure: Tenure::Open(()) });
            }
        }
        Ok(())
    }

    /// Tries for each stored one that it lacks. Returns whether it has them all.
    pub(super) async fn reopen_own_ports(&self, registry: &Registry, guest: &Guest) -> bool {
        let entries = self.doors.entries().clone();
        for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| !entry.tenure.is_open()) {
            let outcome =
                self.open_own_port(&registry.gateway, guest, entry.role, entry.address.port()).await;
            let host = (entry.address, Protocol::Tcp);
            self.doors.entries()[index].tenure.note(outcome.map(drop), host, self, registry);
        }
        self.doors.entries().iter().all(|entry| entry.tenure.is_open())
    }

    async fn open_own_port(
        &self,
        gateway: &Gateway,
        guest: &Guest,
        role: Role,
        port: u16,
    ) -> Result<SocketAddr> {
        let mut wanted = gateway.address;
        wanted.set_port(port);
        let (listener, _claim, address) =
            listen_ungranted(wanted).context(format_args!("listen on {}", wanted.ip()))?;
        let door = |port| Door::Own { id: self.id.as_str().into(), place: guest.place(), port };
        match role {
            Role::Proxy => gateway.web.listen(listener, door(None)).await?,
            // Raw bytes could not be asked for a credential.
            Role::Http if self.spec.secure_access => {
                gateway.web.listen(listener, door(Some(HTTP_PORT))).await?
            }
            Role::Http => _ = guest.forward(listener, HTTP_PORT).await?,
        }
        Ok(address)
    }
}
