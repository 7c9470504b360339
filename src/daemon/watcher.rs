//! Turns what changes in a sandbox into events.

use std::collections::BTreeSet;
use std::convert::Infallible;

use ringway_proxy::{Port, Status};
use serde_json::json;

use super::events::Events;
use super::{Sandbox, State};
use crate::error::Error;
use crate::limits::GUEST_EVENT_PAUSE;

/// Holds what the events have said so far.
pub(super) struct Watcher<'a> {
    events: &'a Events,
    sandbox: &'a Sandbox,
    state: State,
    connections: u64,
    ports: BTreeSet<Port>,
    /// The events since its last rest.
    recent: u32,
}

impl<'a> Watcher<'a> {
    /// `first_event` says how the sandbox came to this daemon.
    pub fn new(first_event: &'static str, events: &'a Events, sandbox: &'a Sandbox) -> Self {
        let state = sandbox.state();
        events.publish(first_event, &sandbox.id, json!({ "state": state, "runtime": sandbox.spec.runtime }));
        Self { events, sandbox, state, connections: 0, ports: BTreeSet::new(), recent: 0 }
    }

    /// Looks whenever the agent reports, or the sandbox exits.
    pub async fn follow(&mut self) -> Infallible {
        let instance = self.sandbox.instance.wait().await;
        let (mut status, mut is_followed) = (instance.guest().status(), true);
        loop {
            self.look();
            // A guest chooses how often its ports change and its agent returns, and must not crowd out the
            // others' events.
            tokio::time::sleep(GUEST_EVENT_PAUSE * std::mem::take(&mut self.recent)).await;
            tokio::select! {
                Ok(()) = status.changed() => {}
                _ = self.sandbox.flushed.wait(), if self.state != State::Exited => {}
                () = self.events.until_followed(&self.sandbox.id, !is_followed) => {
                    is_followed = !is_followed;
                    instance.guest().watch_ports(is_followed);
                }
            }
        }
    }

    /// Publishes what has changed.
    pub fn look(&mut self) {
        let status = self.sandbox.instance.get().map(|instance| instance.guest().status().borrow().clone());
        let Status { connections, ports, .. } = status.unwrap_or_default();
        let state = self.sandbox.state();
        // The agent may have left and come back between two looks.
        if std::mem::replace(&mut self.connections, connections) < connections {
            if self.state == State::Running && connections > 1 {
                self.enter(State::Disconnected);
            }
            if self.state != State::Exited {
                self.enter(State::Running);
            }
        }
        self.replace_ports(if state == State::Exited { Vec::new() } else { ports });
        self.enter(state);
    }

    /// `error` is why it never started.
    pub fn deleted(mut self, error: Option<&Error>) {
        self.replace_ports(Vec::new());
        let details = error.map_or(json!({}), Error::envelope);
        self.events.publish("sandbox.deleted", &self.sandbox.id, details);
    }

    fn enter(&mut self, state: State) {
        if std::mem::replace(&mut self.state, state) != state {
            let ending = self.sandbox.ending().filter(|_| state == State::Exited);
            let mut details = json!({ "state": state, "exit_code": ending.as_ref().map(|it| it.exit_code) });
            if let Some(fault) = ending.and_then(|ending| ending.fault) {
                details["fault"] = json!(fault);
            }
            self.events.publish("sandbox.state", &self.sandbox.id, details);
            self.recent += 1;
        }
    }

    fn replace_ports(&mut self, ports: Vec<Port>) {
        let before = std::mem::replace(&mut self.ports, BTreeSet::from_iter(ports));
        let closed = before.difference(&self.ports).map(|port| ("port.closed", port));
        let opened = self.ports.difference(&before).map(|port| ("port.opened", port));
        for (name, port) in closed.chain(opened) {
            self.events.publish(name, &self.sandbox.id, json!(port));
            self.recent += 1;
        }
    }
}
