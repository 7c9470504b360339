//! A machine that outlives its daemon.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::resident::Resident;
use crate::rig::{Host, child_named, kill};
use crate::support::{assert_echoes, descendants, dial, eventually, is_alive};

#[test]
fn the_guest_carries_on_and_its_exit_and_its_end_are_reported() {
    let Some(host) = Host::new("newest") else { return };
    let mut daemon = host.daemon(&[]);
    let mut resident = Resident::start(&daemon, json!({ "runtime": "qemu", "memory_mib": 384 }));
    let processes = descendants(daemon.pid());
    kill_process(Pid::from_raw(daemon.pid() as i32).unwrap(), Signal::USR2).unwrap();
    eventually("it is upgraded", || daemon.log().contains("has taken over"));
    // With no wait for the agent, which is the daemon's to do.
    assert_echoes(&dial(resident.echo), b"upgraded");
    for (signal, is_long) in [(Signal::KILL, false), (Signal::KILL, true)] {
        resident.survive(&mut daemon, signal, is_long);
    }
    // The queues stop under one daemon, and start under the next.
    host.execute("stop");
    daemon.restart(Signal::KILL);
    host.execute("cont");
    resident.sandbox.wait_for_state("running");

    daemon.stop(Signal::KILL);
    resident.eval("print('last words')");
    resident.order("os._exit(7)");
    daemon.start_again();
    assert_eq!(resident.sandbox.wait_for_exit(), 7);
    assert!(resident.sandbox.logs().contains("last words\n"));

    daemon.stop(Signal::KILL);
    assert!(processes.iter().copied().all(is_alive));
    fs::remove_dir_all(host.state_dir()).unwrap();
    eventually("the machine ends", || !processes.iter().copied().any(is_alive));
}

#[test]
fn a_machine_that_lost_a_process_during_the_outage_is_cleared_away() {
    let Some(host) = Host::new("oldest") else { return };
    let mut daemon = host.daemon(&[]);
    let sandbox = daemon.create(json!({ "runtime": "qemu", "command": ["sleep", "600"], "memory_mib": 256 }));
    let (processes, files) = (descendants(daemon.pid()), child_named(daemon.pid(), "ringway-files"));
    daemon.stop(Signal::KILL);
    kill(files);
    eventually("the file server ends", || !is_alive(files));
    daemon.start_again();
    assert_eq!(sandbox.wait_for_exit(), 125);
    assert!(sandbox.record()["fault"]["cause"].as_str().unwrap().contains("was killed"));
    assert!(!processes.into_iter().any(is_alive));
    sandbox.delete();
    host.assert_empty(&daemon);
}
