//! The VM is restarted or restored, again and again.

use std::fs;
use std::io::{ErrorKind, Write};
use std::net::TcpStream;

use crate::rig::{Rig, assert_reset};
use crate::support::{PATIENCE, eventually};
use crate::vmm::{Manner, beside};

/// Each time, both ends of an open connection are reset, and the same forward works again.
fn recover(times: usize, disrupt: impl Fn(&mut Rig)) {
    let mut rig = Rig::running();
    let descriptors = rig.daemon.descriptors();
    for _ in 0..times {
        let (client, app) = rig.pair();
        disrupt(&mut rig);
        assert_reset(&client);
        assert_reset(&app);
        rig.exchange(300_000);
    }
    eventually("the daemon's descriptors are back", || rig.daemon.descriptors() <= descriptors);
    rig.assert_calm();
}

#[test]
fn a_restart() {
    recover(20, |rig| {
        rig.kill_vmm();
        // The reset may come before `connect` has returned.
        match TcpStream::connect(rig.forward) {
            Ok(client) => {
                client.set_read_timeout(Some(PATIENCE)).unwrap();
                assert_reset(&client);
            }
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
        }
        rig.boot(Manner::Proper, None);
    });
}

#[test]
fn a_restart_in_a_new_jail() {
    recover(3, |rig| {
        rig.kill_vmm();
        let jail = rig.path.parent().unwrap();
        fs::remove_dir_all(jail).unwrap();
        fs::create_dir(jail).unwrap();
        rig.boot(Manner::Proper, None);
    });
}

#[test]
fn a_restore_with_a_transport_reset() {
    recover(5, |rig| {
        rig.kill_vmm();
        rig.restore();
        rig.driver.reset_transport();
    });
}

/// The agent is idle, and its connections look alive. Only the proxy's knock can tell it.
#[test]
fn a_restore_that_the_guest_is_not_told_of() {
    recover(5, |rig| {
        rig.kill_vmm();
        rig.restore();
    });
}

/// Firecracker resets the transport when it takes a snapshot, even if the same VMM then runs on.
#[test]
fn a_snapshot_of_a_vm_that_runs_on() {
    recover(5, |rig| rig.driver.reset_transport());
}

#[test]
fn a_restore_under_traffic_that_the_guest_is_not_told_of() {
    let mut rig = Rig::running();
    for _ in 0..6 {
        let (_client, app) = rig.pair();
        rig.kill_vmm();
        // The agent is left with bytes for a connection that will never take them.
        app.set_nonblocking(true).unwrap();
        eventually("the buffers are full", || (&app).write(&[0; 1 << 20]).is_err());
        rig.restore();
        rig.exchange(300_000);
    }
}

#[test]
fn a_vm_that_stays_away_costs_nothing() {
    let mut rig = Rig::running();
    rig.kill_vmm();
    rig.assert_calm();
    fs::remove_file(beside(&rig.path)).unwrap();
    fs::remove_file(&rig.path).unwrap();
    rig.assert_calm();
    assert!(!rig.daemon.log().contains("WARN"), "an absent VMM is no fault");
    rig.restore();
    rig.exchange(1000);
}
