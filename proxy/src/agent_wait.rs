//! After a restart, a guest's clients wait for its agent to come back. Otherwise they would find none, and fail.
//!
//! Those of its forwards wait in the kernel, which is not asked for them. The front holds those of its routes.

use std::time::Instant;

use ringway_relay::Token;
use tokio::sync::watch;

use crate::status::Status;

pub(crate) struct AgentWait {
    until: Option<Instant>,
    /// The front's clients. It has each of them here once, which bounds them.
    clients: Vec<Token>,
    status: watch::Sender<Status>,
}

impl AgentWait {
    pub(crate) fn new(status: watch::Sender<Status>) -> Self {
        Self { until: None, clients: Vec::new(), status }
    }

    /// Does nothing if the agent is there already.
    pub(crate) fn begin(&mut self, until: Instant) {
        if !self.status.borrow().connected {
            self.until = Some(until);
            self.status.send_modify(|status| status.is_awaited = true);
        }
    }

    pub(crate) fn end(&mut self) {
        if self.until.take().is_some() {
            self.status.send_modify(|status| status.is_awaited = false);
        }
    }

    pub(crate) fn sweep(&mut self, now: Instant) {
        if self.until.is_some_and(|until| until <= now) {
            self.end();
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.until.is_some()
    }

    pub(crate) fn add(&mut self, client: Token) {
        self.clients.push(client);
    }

    /// Whether there are clients whose wait is over.
    pub(crate) fn has_work(&self) -> bool {
        !self.clients.is_empty() && !self.is_on()
    }

    /// Those clients, oldest first.
    pub(crate) fn take_clients(&mut self) -> Vec<Token> {
        if self.has_work() { std::mem::take(&mut self.clients) } else { Vec::new() }
    }
}
