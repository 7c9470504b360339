//! A sandbox in the API's answers.

use std::borrow::Cow;
use std::path::Path;
use std::time::SystemTime;

use ringway_egress::Policy;
use serde::Serialize;

use super::own_ports::OwnPorts;
use super::{Forward, Sandbox, Spec};
use crate::error::Error;
use crate::sandbox::{Id, Instance};
use crate::store::Ending;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Starting,
    Running,
    Disconnected,
    Exited,
}

#[derive(Serialize)]
pub struct View<'a> {
    id: &'a Id,
    state: State,
    #[serde(flatten)]
    spec: &'a Spec,
    host_ports: Vec<u16>,
    network_policy: Option<Policy>,
    runtime_reason: &'a str,
    workdir: Option<Cow<'a, str>>,
    token: String,
    created_at: String,
    expires_at: Option<String>,
    forwards: Vec<Forward>,
    #[serde(flatten)]
    own_ports: OwnPorts,
    exit_code: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<Error>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vhost_user_socket: Option<&'a str>,
}

impl Sandbox {
    pub fn state(&self) -> State {
        if self.mock {
            return State::Running;
        }
        let instance = self.instance.get().filter(|_| self.started.initialized());
        let has_exited =
            |it: &Instance| it.exit_code().is_some() && (!it.is_machine() || self.flushed.initialized());
        if self.stored.ending.is_some() || instance.is_some_and(has_exited) {
            return State::Exited;
        }
        let status = instance.map(|instance| instance.guest().status());
        match status.as_ref().map(|status| status.borrow()) {
            Some(status) if status.connected => State::Running,
            Some(status) if status.connections > 0 => State::Disconnected,
            _ if self.stored.has_connected => State::Disconnected,
            _ => State::Starting,
        }
    }

    /// Of a sandbox whose state is `exited`. What an earlier daemon saw comes first: the processes may have
    /// been lost since.
    pub(super) fn ending(&self) -> Option<Ending> {
        self.stored.ending.clone().or_else(|| {
            let instance = self.instance.get()?;
            Some(Ending { exit_code: instance.exit_code()?, fault: instance.fault().cloned() })
        })
    }

    pub fn view(&self) -> View<'_> {
        let state = self.state();
        let ending = self.ending().filter(|_| state == State::Exited);
        let show = |time: &SystemTime| humantime::format_rfc3339_seconds(*time).to_string();
        View {
            id: &self.id,
            state,
            spec: &self.spec,
            host_ports: self.host_ports(),
            network_policy: self.rules.given(),
            runtime_reason: &self.spec.runtime_reason,
            workdir: self.workdir().map(Path::to_string_lossy),
            token: self.routes.token(),
            created_at: show(&self.created_at),
            expires_at: self.expires_at.get().map(show),
            forwards: self.forwards(),
            own_ports: self.own_ports(),
            exit_code: ending.as_ref().map(|ending| ending.exit_code),
            fault: ending.and_then(|ending| ending.fault).or_else(|| self.obstacle.borrow().clone()),
            vhost_user_socket: self.instance.get().and_then(Instance::frontend_socket),
        }
    }
}
