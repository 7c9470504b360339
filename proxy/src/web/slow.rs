//! Clients that are slow to send a body, or to take an answer.
//!
//! An app's answer is never timed, and neither is a request once its answer has begun.

use std::any::Any;
use std::mem::take;

use ringway_relay::{Reactor, Token};

use super::client::State;
use super::filter::Http;
use super::limits::LINGER_PAUSE;
use super::serve::Turn;

impl Turn<'_> {
    /// Has a client that is lent looked at when it could have been silent for too long.
    pub(super) fn time_body(&mut self, token: Token) {
        if self.clients.get(token).is_some_and(|client| matches!(client.state, State::Lent { .. })) {
            self.clients.set_deadline(token, self.now.checked_add(self.desk.body_timeout()));
        }
    }

    /// Ends an exchange that has waited for the client alone since the last look.
    pub(super) fn check_body(&mut self, reactor: &mut Reactor, token: Token) {
        let State::Lent { owner, id: Some(id) } = self.clients[token].state else { return };
        let Some(sandbox) = self.sandboxes.wake(owner.into()) else { return };
        let mut looks_again = false;
        sandbox.relay().recall_if(reactor, id, |filter, is_starved| {
            let http = (filter as &mut dyn Any).downcast_mut::<Http>();
            let Some(http) = http.filter(|http| http.exchange.awaits_body()) else { return false };
            looks_again = take(&mut http.has_heard) || !is_starved;
            !looks_again
        });
        if looks_again {
            self.time_body(token);
        }
    }

    /// Looks again soon at a client that has yet to take its last answer. If it has had none but ours, it has as long
    /// for that as it may be idle.
    pub(super) fn await_reader(&mut self, reactor: &mut Reactor, token: Token) {
        let client = &self.clients[token];
        let patience = client.visit.allowance(self.desk.idle_timeout());
        if !client.visit.has_reached_app()
            && client.answered.is_some_and(|since| self.now - since >= patience)
        {
            return self.close(reactor, token, true);
        }
        self.clients.set_deadline(token, Some(self.now + LINGER_PAUSE));
    }
}
