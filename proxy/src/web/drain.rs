//! Letting the connections that are open come to their end, while no more are accepted.
//!
//! The control plane drives it, by asking again and again whether all is quiet. So a core that serves as usual does
//! nothing for it.

use std::sync::atomic::Ordering;
use std::time::Instant;

use ringway_relay::Reactor;
use tokio::sync::oneshot;

use super::client::{Client, State};
use super::{Front, Web, filter};
use crate::core::Core;
use crate::limits::drain_patience;
use crate::listener::Released;
use crate::sandbox::Sandbox;
use crate::sandboxes::Sandboxes;

impl Web {
    /// Stops accepting on every TCP listener, forwards too, and has clients leave after the request that they are
    /// making. Says whether no connection is left. Call it every few milliseconds until then.
    pub async fn drain(&self) -> bool {
        // A client on its way from one core to another may be seen by neither.
        let moves = self.0.moves.load(Ordering::SeqCst);
        let are_quiet = self.on_each_core(|core, _| core.drain()).await;
        are_quiet.into_iter().all(|is_quiet| is_quiet) && moves == self.0.moves.load(Ordering::SeqCst)
    }

    /// Takes every listening socket from the cores, with the clients and the datagrams that wait in it.
    pub async fn release_listeners(&self) -> Vec<Released> {
        self.on_each_core(Core::release_listeners).await.into_iter().flatten().collect()
    }

    /// Resets the connections that are left, and stops the cores. That is under way before the future is polled.
    pub fn stop(&self) -> impl Future<Output = ()> + use<> {
        let stopped = self.on_each_core(Core::stop);
        async { drop(stopped.await) }
    }

    fn on_each_core<T: Send + 'static>(
        &self,
        errand: fn(&mut Core, &mut Reactor) -> T,
    ) -> impl Future<Output = Vec<T>> + use<T> {
        let questions = Vec::from_iter(self.0.cores.iter().map(|mailbox| {
            let (answer, answered) = oneshot::channel();
            mailbox.send(move |core, reactor| drop(answer.send(errand(core, reactor))));
            answered
        }));
        async {
            let mut answers = Vec::new();
            for answered in questions {
                answers.extend(answered.await);
            }
            answers
        }
    }
}

impl Core {
    fn drain(&mut self) -> bool {
        let mut is_quiet = self.tasks.drain();
        if let Some(front) = &mut self.front {
            is_quiet &= front.drain(&mut self.sandboxes);
        }
        self.each_sandbox(|sandbox| {
            let counters = sandbox.relay.counters();
            is_quiet &= sandbox.forwards.drain() && counters.open + counters.outbound_open == 0;
        });
        is_quiet
    }

    fn release_listeners(&mut self, reactor: &mut Reactor) -> Vec<Released> {
        let mut released = Vec::new();
        if let Some(front) = &mut self.front {
            released.extend(front.listeners.drain().map(|listener| listener.release(reactor)));
        }
        self.each_sandbox(|sandbox| released.extend(sandbox.forwards.release(reactor, &mut sandbox.relay)));
        reactor.flush();
        released
    }

    fn each_sandbox(&mut self, mut visit: impl FnMut(&mut Sandbox)) {
        for id in self.sandboxes.ids() {
            self.sandboxes.wake_guest(id).into_iter().for_each(&mut visit);
        }
    }
}

impl Front {
    fn drain(&mut self, sandboxes: &mut Sandboxes) -> bool {
        self.desk().begin_drain();
        self.listeners.iter_mut().for_each(|(_, listener)| listener.hold());
        // The pipes of an HTTP/2 connection end with it.
        let (tokens, now) = (self.clients.tokens(|client| !client.caller.is_http2), Instant::now());
        for &token in &tokens {
            let client = &self.clients[token];
            match client.state {
                State::Lent { owner, id: Some(id) } => {
                    let sandbox = sandboxes.wake(owner.into());
                    sandbox.and_then(|it| it.relay().lent_filter(id)).into_iter().for_each(filter::make_last);
                }
                State::Reading { .. } if client.is_owed_bytes() => {}
                State::Reading { .. } => self.clients.hasten(token, now + drain_patience(client.is_new)),
                State::Lingering { .. } | State::Draining => {
                    self.clients.hasten(token, now + drain_patience(false))
                }
                _ => {}
            }
        }
        tokens.is_empty()
    }
}

impl Client {
    /// Whether it has begun a request, and has not been given all of the answer.
    pub(super) fn is_owed_bytes(&self) -> bool {
        match &self.state {
            State::Reading { input, .. } => !input.is_empty(),
            State::Lingering { .. } | State::Draining => false,
            _ => true,
        }
    }
}
