//! What the rest of the agent has for the proxy: the newest message of each kind.

use std::io;
use std::mem::discriminant;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_relay::Doorbell;
use ringway_tunnel::control::Message;

pub(super) struct Outbox {
    pub(super) doorbell: Doorbell,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Oldest first, each with whether this session has had it.
    messages: Vec<(Message, bool)>,
    is_closed: bool,
}

impl Outbox {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { doorbell: Doorbell::new()?, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post(&self, message: Message) {
        let mut state = self.state();
        state.messages.retain(|(older, _)| discriminant(older) != discriminant(&message));
        state.messages.push((message, false));
        self.doorbell.ring();
    }

    pub(super) fn close(&self) {
        self.state().is_closed = true;
        self.doorbell.ring();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state().is_closed
    }

    /// For a new session, every message is news.
    pub(super) fn mark_unsent(&self) {
        self.state().messages.iter_mut().for_each(|(_, is_sent)| *is_sent = false);
    }

    /// Offers `send` the unsent messages until it declines one, and says whether it took them all.
    pub(super) fn send(&self, mut send: impl FnMut(&Message) -> bool) -> bool {
        self.state().messages.iter_mut().all(|(message, is_sent)| {
            *is_sent = *is_sent || send(message);
            *is_sent
        })
    }
}
