//! A sandbox as the daemon knows it. Everything here belongs to one lifetime, never to the id.

use std::num::NonZeroU16;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use ringway_egress::Policy;
use ringway_proxy::{Counters, Guest, Port};
use serde::Serialize;
use tokio::sync::{SetOnce, watch};

use super::Registry;
use super::forwards::{Forward, Forwards, Kind};
use super::host_ports::HostPorts;
use super::log::{Excerpt, Log};
use super::own_ports::OwnPorts;
use super::policy::Rules;
use super::routes::Routes;
use super::spec::{NetworkMode, Spec};
use crate::error::{Code, Error, Result};
use crate::limits::SCAN_TIMEOUT;
use crate::sandbox::{Id, Instance, Protocol};

pub struct Sandbox {
    pub id: Id,
    pub spec: Spec,
    pub routes: Routes,
    created_at: SystemTime,
    pub mock: bool,
    pub(super) forwards: Forwards,
    pub(super) host_ports: HostPorts,
    pub(super) rules: Rules,
    /// As last read, so that totals never fall while it is being removed.
    pub(super) last_counters: watch::Sender<Counters>,

    // The supervisor fills these in.
    pub(super) instance: OnceLock<Instance>,
    pub(super) own_ports: OnceLock<OwnPorts>,
    pub(super) log: OnceLock<Log>,
    pub(super) scratch: OnceLock<std::path::PathBuf>,
    pub(super) started: SetOnce<()>,
    /// Its command has ended, and the log has the last output.
    pub(super) flushed: SetOnce<()>,

    /// Anyone may ask for its end.
    pub(super) doomed: SetOnce<()>,
    /// Nothing is left of it, and its id is free.
    pub(super) gone: SetOnce<()>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Starting,
    Running,
    Disconnected,
    Exited,
}

/// A sandbox in the API's answers.
#[derive(Serialize)]
pub struct View<'a> {
    id: &'a Id,
    state: State,
    #[serde(flatten)]
    spec: &'a Spec,
    host_ports: Vec<u16>,
    network_policy: Option<Policy>,
    runtime_reason: &'a str,
    workdir: Option<std::borrow::Cow<'a, str>>,
    token: String,
    created_at: String,
    forwards: Vec<Forward>,
    #[serde(flatten)]
    own_ports: OwnPorts,
    exit_code: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<&'a Error>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vhost_user_socket: Option<&'a str>,
}

impl Sandbox {
    pub(super) fn new(id: Id, mut spec: Spec, registry: &Registry) -> Result<Self> {
        let Registry { gateway, way_out, events, settings, .. } = registry;
        Ok(Self {
            routes: Routes::new(gateway.web.clone(), id.clone(), &spec)?,
            host_ports: HostPorts::new(&std::mem::take(&mut spec.host_ports))?,
            rules: Rules::new(&way_out.authority, Arc::clone(events), id.clone(), spec.network_policy.take()),
            id,
            spec,
            created_at: SystemTime::now(),
            mock: settings.mock,
            forwards: Forwards::new(settings.max_forwards),
            last_counters: watch::Sender::default(),
            instance: OnceLock::new(),
            own_ports: OnceLock::new(),
            log: OnceLock::new(),
            scratch: OnceLock::new(),
            started: SetOnce::new(),
            flushed: SetOnce::new(),
            doomed: SetOnce::new(),
            gone: SetOnce::new(),
        })
    }

    pub fn state(&self) -> State {
        let Some(instance) = self.instance.get().filter(|_| self.started.initialized()) else {
            return if self.mock { State::Running } else { State::Starting };
        };
        if instance.exit_code().is_some() && (!instance.is_machine() || self.flushed.initialized()) {
            return State::Exited;
        }
        match &*instance.guest().status().borrow() {
            status if status.connected => State::Running,
            status if status.connections > 0 => State::Disconnected,
            _ => State::Starting,
        }
    }

    pub fn view(&self) -> View<'_> {
        let state = self.state();
        let exited = self.instance.get().filter(|_| state == State::Exited);
        View {
            id: &self.id,
            state,
            spec: &self.spec,
            host_ports: self.host_ports(),
            network_policy: self.rules.given(),
            runtime_reason: &self.spec.runtime_reason,
            workdir: self
                .spec
                .workdir
                .as_deref()
                .or(self.scratch.get().map(AsRef::as_ref))
                .map(Path::to_string_lossy),
            token: self.routes.token(),
            created_at: humantime::format_rfc3339_seconds(self.created_at).to_string(),
            forwards: self.forwards(),
            own_ports: self.own_ports(),
            exit_code: exited.and_then(Instance::exit_code),
            fault: exited.and_then(Instance::fault),
            vhost_user_socket: self.instance.get().and_then(Instance::frontend_socket),
        }
    }

    pub(super) fn lifetime(&self) -> Option<Duration> {
        self.spec.ttl_seconds.map(|seconds| Duration::from_secs(seconds.get()))
    }

    /// Returns once its listeners, connections and processes are gone.
    pub async fn delete(&self) {
        let _ = self.doomed.set(());
        self.gone.wait().await;
    }

    pub fn forwards(&self) -> Vec<Forward> {
        self.forwards.list()
    }

    pub async fn forward(
        &self,
        host_port: Option<NonZeroU16>,
        guest_port: NonZeroU16,
        kind: Kind,
    ) -> Result<Forward> {
        self.forwards.open(self.connected_guest()?, &self.routes, host_port, guest_port, kind).await
    }

    /// A plain forward to `guest_port`, opened only if there is none.
    pub async fn any_forward(&self, guest_port: NonZeroU16) -> Result<Forward> {
        self.forwards.find_or_open(self.connected_guest()?, guest_port).await
    }

    pub fn own_ports(&self) -> OwnPorts {
        self.own_ports.get().copied().unwrap_or_default()
    }

    pub async fn close_forward(&self, host_port: u16, protocol: Option<Protocol>) -> Result<Forward> {
        self.forwards.close(self.guest()?, host_port, protocol).await
    }

    /// What listens in the guest now.
    pub async fn ports(&self) -> Result<Vec<Port>> {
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

    fn guest(&self) -> Result<&Guest> {
        self.refuse_mock()?;
        if self.doomed.initialized() {
            return Err(ringway_proxy::Error::Removed.into());
        }
        let instance = self.instance.get().filter(|_| self.started.initialized());
        Ok(instance.ok_or(ringway_proxy::Error::NotConnected)?.guest())
    }

    /// The guest that a change of `field` must reach. A mock has none, and one that starts later reads the record.
    pub(super) fn guest_to_let_out(&self, field: &str) -> Result<Option<&Guest>> {
        if self.spec.network_mode == NetworkMode::Host {
            return Err(Error::invalid(
                format!("`network_mode: host` cannot keep {field}, as its traffic does not pass Ringway"),
                "Create the sandbox without `network_mode`.",
            ));
        }
        if self.doomed.initialized() {
            return Err(ringway_proxy::Error::Removed.into());
        }
        Ok(self.instance.get().map(Instance::guest))
    }

    pub fn connected_guest(&self) -> Result<&Guest> {
        let guest = self.guest()?;
        let connected = guest.status().borrow().connected;
        connected.then_some(guest).ok_or(Error::from(ringway_proxy::Error::NotConnected))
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
