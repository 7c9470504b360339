//! What `/v1/events` says of a guest that comes and goes.

use crate::rig::Rig;
use crate::support::Daemon;
use crate::vmm::Manner;

#[test]
fn each_loss_and_return_of_the_agent_is_an_event() {
    let mut rig = Rig::without_vm(Daemon::start(), "v.sock");
    let mut events = rig.daemon.events("", "");
    let mut next_state = || events.wait_for("sandbox.state")["state"].clone();
    for _ in 0..3 {
        rig.boot(Manner::Proper, None);
        assert_eq!(next_state(), "running");
        // Here the agent is back at once.
        rig.driver.reset_transport();
        assert_eq!([next_state(), next_state()], ["disconnected", "running"]);
        rig.kill_vmm();
        assert_eq!(next_state(), "disconnected");
    }
}
