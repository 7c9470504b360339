//! Looking for an agent that may not know that it has lost its proxy.

use ringway_relay::Reactor;

use super::Sandbox;
use crate::wire::Wire;

impl Sandbox {
    pub(crate) fn seek_agent(&mut self) {
        self.is_seeking = !self.reports.is_connected();
        self.seek_device_agent();
    }

    pub(super) fn knocks_on_device(&self) -> bool {
        self.is_seeking && self.kicks.iter().all(Option::is_some)
    }

    pub(super) fn seek_device_agent(&mut self) {
        if self.knocks_on_device() {
            self.relay.seek_agent();
            self.owes_turn = true;
        }
    }

    pub(crate) fn start_hybrid(&mut self, reactor: &mut Reactor) {
        self.watch_kick(reactor, 0);
        self.seek_hybrid_agent();
    }

    /// The next VMM may come with another folder or another user, and with a guest that does not know of its move.
    pub(super) fn seek_hybrid_agent(&mut self) {
        if self.relay.awaits_agent()
            && let Wire::Hybrid(link) = self.relay.link_mut()
        {
            link.abandon_closing(0);
            let renewed = link.sockets_mut().renew().map_err(std::io::Error::other);
            match link.watch_listener().and(renewed) {
                Ok(()) => self.relay.seek_agent(),
                Err(error) => self.relay.complain(&error),
            }
            self.log_faults();
        }
    }
}
