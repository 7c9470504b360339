//! The daemon is replaced, and the VM is not.

use rustix::process::Signal;

use crate::rig::{Rig, assert_reset};
use crate::support::Daemon;
use crate::vmm::Manner;

#[test]
fn the_guest_sees_resets_and_comes_back_to_each_new_daemon() {
    let mut rig = Rig::without_vm(Daemon::hasty(&[]), "jail/v.sock");
    rig.boot(Manner::Proper, None);
    for signal in [Signal::KILL, Signal::TERM, Signal::KILL] {
        rig.exchange(100_000);
        let (_client, app) = rig.pair();
        rig.daemon.stop(signal);
        assert_reset(&app);
        rig.daemon.start_again();
    }
    rig.exchange(100_000);
}
