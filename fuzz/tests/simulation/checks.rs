//! What must hold when nothing can run, and when all is over. Each read and each notice is checked where it happens.

use crate::machine::Machine;
use crate::world::World;

impl World {
    pub fn check_at_rest(&self) {
        let is_stalled = self.proxy.stalled_until.max(self.agent.stalled_until) > self.now;
        if self.is_unharmed() && self.machine.as_ref().is_some_and(Machine::is_running) && !is_stalled {
            assert!(self.is_sound(), "no session has come up");
            self.streams.iter().for_each(|stream| stream.check_at_rest(self.now));
            assert_eq!(self.proxy.received_message, self.agent.sent_message, "a control message has stalled");
            assert_eq!(self.agent.received_message, self.proxy.sent_message, "a control message has stalled");
        }
    }

    pub fn check_at_end(&mut self) {
        assert!(self.is_sound(), "the link has not recovered");
        for stream in self.streams.drain(..) {
            assert!(stream.was_never_accepted(), "stream {} never ends", stream.id);
        }
        self.admissions.borrow_mut().clear();
        assert!(
            !self.proxy.relay.has_work() && !self.agent.relay.has_work(),
            "a side sleeps with work to do"
        );
        // A tunnel each way, and the control stream's if the agent has moved on from that.
        let connections =
            [self.proxy.relay.link().connection_count(), self.agent.relay.link().connection_count()];
        assert!(matches!(connections, [2, 2] | [3, 3]), "{connections:?} vsock connections are left");
        let [_, [offered, used]] = self.machine.as_ref().unwrap().positions();
        assert_eq!(offered, used, "the device has kept packets");
        for counters in [self.proxy.relay.counters(), self.agent.relay.counters()] {
            self.trace.count("roll-overs", counters.roll_overs_total);
            self.trace.count("spilled bytes", counters.spilled_bytes);
        }
    }
}
