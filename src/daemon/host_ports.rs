//! The host ports that one sandbox may reach.

use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_proxy::Guest;

use super::Sandbox;
use crate::error::{Code, Result};
use crate::limits::HOST_PORT_TIMEOUT;
use crate::outbound::Grant;
use crate::store::Change;

pub(super) struct HostPorts {
    /// Held for the whole of a change, and while the guest is first told.
    pub turn: tokio::sync::Mutex<()>,
    grants: Mutex<Vec<Grant>>,
}

impl HostPorts {
    pub fn new(grants: Vec<Grant>) -> Self {
        Self { turn: tokio::sync::Mutex::default(), grants: Mutex::new(grants) }
    }

    /// Revokes those of a removed guest, once no change is under way.
    pub async fn clear(&self) {
        let _turn = self.turn.lock().await;
        self.grants().clear();
    }

    fn remove(&self, port: u16) -> Option<Grant> {
        self.grants().extract_if(.., |grant| grant.port() == port).next()
    }

    fn grants(&self) -> MutexGuard<'_, Vec<Grant>> {
        self.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sandbox {
    /// Oldest first.
    pub fn host_ports(&self) -> Vec<u16> {
        self.host_ports.grants().iter().map(Grant::port).collect()
    }

    /// Returns once the port answers in the guest. An agent that is not connected is told when it is.
    pub async fn grant(&self, port: NonZeroU16) -> Result<()> {
        self.await_agent().await;
        let _turn = self.host_ports.turn.lock().await;
        let guest = self.guest_to_let_out("`host_ports`")?;
        let mut ports = self.host_ports();
        let is_new = !ports.contains(&port.get());
        let grant = is_new.then(|| Grant::new(port, ports.len())).transpose()?;
        ports.extend(grant.as_ref().map(Grant::port));

        let error = match tell(guest, ports).await {
            Ok(busy) if !busy.contains(&port.get()) => {
                let Some(grant) = grant else { return Ok(()) };
                match self.write(Change::AddGrant(port.get())).await {
                    Ok(()) => {
                        self.host_ports.grants().push(grant);
                        tracing::info!("sandbox {} is granted host port {port}", self.id);
                        return Ok(());
                    }
                    Err(error) => error,
                }
            }
            Ok(_) => {
                // One that was granted while the agent was away may have been busy ever since.
                if !is_new {
                    self.write(Change::RemoveGrant(port.get())).await?;
                    self.host_ports.remove(port.get());
                }
                Code::Conflict.because(
                    format!("a program in the sandbox holds port {port}"),
                    "Stop that program, or move the host's service to another port.",
                )
            }
            Err(error) if is_new => error,
            Err(error) => return Err(error),
        };
        let _ = tell(guest, self.host_ports()).await;
        Err(error)
    }

    /// Also cuts the port's connections.
    pub async fn revoke(&self, port: NonZeroU16) -> Result<()> {
        let _turn = self.host_ports.turn.lock().await;
        let guest = self.guest_to_let_out("`host_ports`")?;
        if !self.host_ports().contains(&port.get()) {
            let cause = format!("the sandbox has not been granted host port {port}");
            return Err(Code::NotFound.because(cause, "List its grants with GET …/host-ports."));
        }
        self.write(Change::RemoveGrant(port.get())).await?;
        let _grant = self.host_ports.remove(port.get());
        // The host enforces this, whether or not the agent answers.
        let _ = tell(guest, self.host_ports()).await;
        tracing::info!("sandbox {} has lost host port {port}", self.id);
        Ok(())
    }
}

/// Returns the ports that the agent could not listen on.
async fn tell(guest: Option<&Guest>, ports: Vec<u16>) -> Result<Vec<u16>> {
    let Some(guest) = guest else { return Ok(Vec::new()) };
    let busy = tokio::time::timeout(HOST_PORT_TIMEOUT, guest.set_host_ports(ports)).await;
    Ok(busy.map_err(|_| {
        Code::Timeout.because(
            format!("the agent did not open the port within {HOST_PORT_TIMEOUT:?}"),
            "Check that the guest is not paused or overloaded, and that its agent is as new as the daemon.",
        )
    })??)
}
