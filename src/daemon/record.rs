//! A sandbox as the daemon knows it. Everything here belongs to one lifetime, never to the id.
//!
//! A change is written to the store before it is made here, or is undone if the write fails. It is sent there only
//! under a turn that the teardown waits for, or right after [`Sandbox::check_present`], so it never reaches a later
//! holder of the id.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use ringway_http::Backend;
use ringway_proxy::{Counters, Guest, Port};
use tokio::sync::{SetOnce, watch};

use super::Registry;
use super::forwards::Forwards;
use super::host_ports::HostPorts;
use super::log::{Excerpt, Log};
use super::own_ports::Doors;
use super::policy::Rules;
use super::routes::Routes;
use super::spec::{NetworkMode, Spec};
use crate::error::{Code, Error, Result};
use crate::limits::SCAN_TIMEOUT;
use crate::outbound::Grant;
use crate::sandbox::{Anchor, Id, Instance, Runtime};
use crate::store::{self, Change, Ending, Record, Store};

pub struct Sandbox {
    pub id: Id,
    pub spec: Spec,
    pub routes: Routes,
    pub mock: bool,
    store: Store,
    pub(super) created_at: SystemTime,
    /// The workdir that is made for it, if it names none.
    pub(super) scratch: Option<PathBuf>,
    pub(super) stored: Stored,
    pub(super) forwards: Forwards,
    pub(super) doors: Doors,
    pub(super) host_ports: HostPorts,
    pub(super) rules: Rules,
    /// As last read, so that totals never fall while it is being removed.
    pub(super) last_counters: watch::Sender<Counters>,

    // The supervisor fills these in.
    pub(super) instance: SetOnce<Instance>,
    /// Why a stored sandbox has no instance yet.
    pub(super) obstacle: watch::Sender<Option<Error>>,
    pub(super) log: OnceLock<Log>,
    pub(super) expires_at: OnceLock<SystemTime>,
    pub(super) started: SetOnce<()>,
    /// Its command has ended, and the log has the last output.
    pub(super) flushed: SetOnce<()>,

    /// Anyone may ask for its end.
    pub(super) doomed: SetOnce<()>,
    /// The daemon stops, and is to let go of it.
    pub(super) released: SetOnce<()>,
    /// Only its workdir is left, and that is slow to go.
    pub(super) lingers: SetOnce<()>,
    /// Its supervisor has finished.
    pub(super) fate: SetOnce<Fate>,
}

/// What an earlier daemon knew. Of a new sandbox, nothing.
pub(super) struct Stored {
    pub anchor: Option<Anchor>,
    pub has_connected: bool,
    pub ending: Option<Ending>,
}

pub(super) enum Fate {
    /// Nothing is left of it, and its id is free.
    Deleted,
    /// It runs on, for the next daemon to find.
    Released,
}

impl Sandbox {
    pub(super) fn new(record: Record, grants: Vec<Grant>, registry: &Registry) -> Self {
        let Registry { gateway, way_out, events, store, settings, .. } = registry;
        let Record { id, spec, anchor, has_connected, ending, .. } = record;
        Self {
            routes: Routes::new(gateway.web.clone(), id.clone(), &spec, record.token),
            host_ports: HostPorts::new(grants),
            rules: Rules::new(&way_out.authority, Arc::clone(events), id.clone(), record.policy),
            id,
            spec,
            mock: settings.mock,
            store: store.clone(),
            created_at: record.created_at,
            scratch: record.scratch,
            stored: Stored { anchor, has_connected, ending },
            forwards: Forwards::new(settings.max_forwards, record.forwards),
            doors: Doors::new(gateway.address.ip(), record.proxy_port, record.http_port),
            last_counters: watch::Sender::default(),
            instance: SetOnce::new(),
            obstacle: watch::Sender::default(),
            log: OnceLock::new(),
            expires_at: record.expires_at.map_or_else(OnceLock::new, OnceLock::from),
            started: SetOnce::new(),
            flushed: SetOnce::new(),
            doomed: SetOnce::new(),
            released: SetOnce::new(),
            lingers: SetOnce::new(),
            fate: SetOnce::new(),
        }
    }

    /// Makes its routes known, before they lead anywhere.
    pub(super) fn publish(&self) {
        self.routes.publish(if self.mock { Backend::Mock } else { Backend::Starting });
    }

    pub(super) fn is_attached(&self) -> bool {
        self.spec.runtime == Runtime::Attach
    }

    pub(super) fn workdir(&self) -> Option<&Path> {
        self.spec.workdir.as_deref().or(self.scratch.as_deref())
    }

    pub(super) fn write(&self, change: Change) -> impl Future<Output = Result<()>> + use<> {
        self.store.write(&self.id, change)
    }

    /// Returns once its listeners, connections and processes are gone.
    pub async fn delete(&self) -> Result<()> {
        if !self.doomed.initialized() {
            self.check_present()?;
            self.write(Change::Doom).await?;
            let _ = self.doomed.set(());
        }
        match self.fate.wait().await {
            Fate::Deleted => Ok(()),
            // The next daemon finishes it.
            Fate::Released => Err(store::stopping()),
        }
    }

    /// Returns once it has been let go or deleted, but for a workdir that is slow to go. The guest chose its size.
    pub(super) async fn gone(&self) {
        tokio::select! {
            _ = self.fate.wait() => {}
            _ = self.lingers.wait() => {}
        }
    }

    /// What listens in the guest now.
    pub async fn ports(&self) -> Result<Vec<Port>> {
        self.await_agent().await;
        let ports = tokio::time::timeout(SCAN_TIMEOUT, self.connected_guest()?.scan_ports()).await;
        Ok(ports.map_err(|_| {
            let cause = format!("the agent did not list its ports within {SCAN_TIMEOUT:?}");
            Code::Timeout.because(cause, "Check that the guest is not paused or overloaded, and try again.")
        })??)
    }

    /// Its output from `offset` on. An attached guest has none here.
    pub async fn logs(&self, offset: u64) -> Result<Excerpt> {
        self.refuse_mock()?;
        match self.log.get() {
            Some(log) => log.read(offset).await,
            None => Ok(Excerpt::default()),
        }
    }

    pub(super) async fn counters(&self) -> Counters {
        if let Some(instance) = self.instance.get()
            && let Ok(counters) = instance.guest().counters().await
        {
            self.last_counters.send_replace(counters);
        }
        *self.last_counters.borrow()
    }

    /// Fails once it is being deleted, or let go.
    pub(super) fn check_present(&self) -> Result<()> {
        if self.doomed.initialized() {
            Err(ringway_proxy::Error::Removed.into())
        } else if self.released.initialized() {
            Err(store::stopping())
        } else {
            Ok(())
        }
    }

    /// The guest of a sandbox that has been created. A stored one has none until it is taken back.
    pub(super) fn guest_if_any(&self) -> Result<Option<&Guest>> {
        self.refuse_mock()?;
        self.check_present()?;
        self.started.get().ok_or(ringway_proxy::Error::NotConnected)?;
        Ok(self.instance.get().map(Instance::guest))
    }

    /// The guest that a change of `field` must reach. A mock has none, and one that starts later reads the record.
    pub(super) fn guest_to_let_out(&self, field: &str) -> Result<Option<&Guest>> {
        if self.spec.network_mode == NetworkMode::Host {
            return Err(Error::invalid(
                format!("`network_mode: host` cannot keep {field}, as its traffic does not pass Ringway"),
                "Create the sandbox without `network_mode`.",
            ));
        }
        self.check_present()?;
        Ok(self.instance.get().map(Instance::guest))
    }

    /// Just after a restart, waits for as long as its other clients do. Otherwise it returns at once.
    pub async fn await_agent(&self) {
        if let Some(instance) = self.instance.get() {
            let _ = instance.guest().status().wait_for(|status| !status.is_awaited).await;
        }
    }

    pub fn connected_guest(&self) -> Result<&Guest> {
        let guest = self.guest_if_any()?.filter(|guest| guest.status().borrow().connected);
        guest.ok_or(Error::from(ringway_proxy::Error::NotConnected))
    }

    fn refuse_mock(&self) -> Result<()> {
        if self.mock {
            return Err(Code::NotImplemented.because(
                "this needs a guest, and a mock sandbox has none",
                "Start the daemon without `--mock`.",
            ));
        }
        Ok(())
    }
}
