//! Taking back the sandboxes of an earlier daemon. What cannot be had at once is reported, and tried again.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use ringway_http::Backend;
use serde_json::json;

use super::log::Log;
use super::{Registry, Sandbox, State, creation, supervisor};
use crate::error::{Code, Error, Result};
use crate::limits::{AGENT_RETURN_TIMEOUT, RESTORE_PAUSE};
use crate::outbound::Grant;
use crate::sandbox::{Instance, Protocol};
use crate::store::{Phase, Record};

impl Registry {
    /// Returns once every route is published and every port that can be had is open, and once what was half
    /// made, half deleted or out of time has gone. It waits for no agent.
    pub(super) async fn restore(self: &Arc<Self>, records: Vec<Record>) -> Result<()> {
        let ids = BTreeSet::from_iter(records.iter().map(|record| OsStr::new(record.id.as_str())));
        // A mock daemon knows nothing of the real sandboxes, whose folders these are.
        self.state_dir.sweep(|name| self.settings.mock || ids.contains(name))?;
        // Every grant is made before any port is bound.
        let sandboxes = Vec::from_iter(records.into_iter().map(|record| self.revive(record)));
        let resume = |sandbox| supervisor::resume(Arc::clone(self), sandbox);
        for settled in Vec::from_iter(sandboxes.into_iter().map(resume)) {
            settled.await;
        }
        match self.count() {
            0 => {}
            count => tracing::info!("sandboxes restored: {count}"),
        }
        Ok(())
    }

    fn revive(&self, record: Record) -> Arc<Sandbox> {
        let is_late = record.expires_at.is_some_and(|deadline| deadline <= SystemTime::now());
        let doom = match record.phase {
            Phase::Creating => Some("was never ready"),
            Phase::Deleting => Some("was being deleted"),
            Phase::Live => is_late.then_some("has run out of time"),
        };
        let grants = record.grants.iter().copied().map(Grant::restore).collect();
        let sandbox = Arc::new(Sandbox::new(record, grants, self));
        let _ = sandbox.started.set(());
        match doom {
            Some(reason) => {
                tracing::info!("sandbox {} {reason}", sandbox.id);
                let _ = sandbox.doomed.set(());
            }
            None => sandbox.publish(),
        }
        if !sandbox.mock && !sandbox.is_attached() {
            sandbox.log.get_or_init(|| Log::resume(&self.state_dir.folder(&sandbox.id).output()));
        }
        self.put_back(&sandbox);
        sandbox
    }
}

/// Tries once for whatever `sandbox` still lacks. Returns whether it has everything.
pub(super) async fn take_back(registry: &Registry, sandbox: &Sandbox) -> bool {
    if sandbox.mock {
        return true;
    }
    let instance = match sandbox.instance.get() {
        Some(instance) => Ok(instance),
        None => adopt(registry, sandbox).await,
    };
    if sandbox.doomed.initialized() {
        return true;
    }
    let earlier = sandbox.obstacle.send_replace(instance.as_ref().err().cloned());
    match instance {
        Ok(instance) => {
            let has_forwards = sandbox.reopen_forwards(registry, instance.guest()).await;
            sandbox.reopen_own_ports(registry, instance.guest()).await && has_forwards
        }
        Err(error) => {
            if earlier.is_none() {
                tracing::warn!("sandbox {} cannot be taken back yet: {error}", sandbox.id);
                registry.events.publish("sandbox.blocked", &sandbox.id, error.envelope());
            }
            false
        }
    }
}

pub(super) async fn keep_trying(registry: &Registry, sandbox: &Sandbox, mut is_whole: bool) -> Infallible {
    while !is_whole {
        tokio::time::sleep(RESTORE_PAUSE).await;
        is_whole = take_back(registry, sandbox).await;
    }
    std::future::pending().await
}

async fn adopt<'a>(registry: &Registry, sandbox: &'a Sandbox) -> Result<&'a Instance> {
    let anchor = sandbox.stored.anchor.as_ref().ok_or_else(|| {
        Code::Internal
            .because("the store does not say what runs the sandbox", "Delete it, and create it again.")
    })?;
    let socket = registry.state_dir.folder(&sandbox.id).socket();
    let adopt =
        async |outbound| Instance::adopt(&registry.proxy, &sandbox.id, socket, anchor, outbound).await;
    let instance = creation::install(registry, sandbox, adopt).await?;
    if sandbox.state() == State::Disconnected {
        instance.guest().await_agent(AGENT_RETURN_TIMEOUT).await?;
    }
    if !sandbox.doomed.initialized() {
        sandbox.routes.publish(Backend::Guest(instance.guest().place()));
    }
    Ok(instance)
}

/// Whether a stored address is ours again.
#[derive(Clone, Default)]
pub(super) enum Tenure<T> {
    /// Its sandbox has to be taken back first.
    #[default]
    Untried,
    Blocked(Error),
    Open(T),
}

impl<T> Tenure<T> {
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open(_))
    }

    /// Why nothing of ours listens there.
    pub fn fault(&self) -> Option<Error> {
        match self {
            Self::Untried => Some(Code::NotReady.because(
                "the daemon has not taken the sandbox back yet",
                "Look for the reason in the sandbox's `fault`.",
            )),
            Self::Blocked(error) => Some(error.clone()),
            Self::Open(_) => None,
        }
    }

    /// Takes the `outcome` of a try for `host`, and tells of it if it is news.
    pub fn note(
        &mut self,
        outcome: Result<T>,
        (host, protocol): (SocketAddr, Protocol),
        sandbox: &Sandbox,
        Registry { events, .. }: &Registry,
    ) {
        let (id, was_blocked) = (&sandbox.id, matches!(self, Self::Blocked(_)));
        *self = match outcome {
            Ok(handle) => {
                if was_blocked {
                    tracing::info!("sandbox {id} has {host} back");
                    events.publish("listener.opened", id, json!({ "host": host, "protocol": protocol }));
                }
                Self::Open(handle)
            }
            Err(error) => {
                let error = error.code.because(
                    format!("cannot listen on {host} again: {error}"),
                    "Until then, clients of that address do not reach the sandbox. \
                     Free the port: the daemon tries for it every second.",
                );
                if !was_blocked {
                    tracing::warn!("sandbox {id} {error}");
                    let details = json!({ "host": host, "protocol": protocol, "error": error });
                    events.publish("listener.blocked", id, details);
                }
                Self::Blocked(error)
            }
        };
    }
}
