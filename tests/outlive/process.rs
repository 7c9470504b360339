//! The `process` runtime.

use std::fs;
use std::os::unix::process::CommandExt;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;

use crate::resident::Resident;
use crate::support::{Daemon, ECHO_PORT, assert_echoes, descendants, dial, eventually, is_alive, names_in};
use crate::{assert_comes_to_rest, assert_end, kill};

#[test]
fn the_app_carries_on_through_each_end_of_the_daemon() {
    let mut daemon = Daemon::hasty(&[]);
    let mut resident = Resident::start(&daemon, json!({}));
    let processes = descendants(daemon.pid());
    for (signal, is_long) in [(Signal::KILL, false), (Signal::TERM, true), (Signal::KILL, true)] {
        resident.survive(&mut daemon, signal, is_long);
    }
    let written = daemon.api.get(&format!("{}/logs", resident.sandbox.path)).json(200)["next_offset"].take();
    let counted = |last: usize| (0..last).map(|number| number.to_string().len() + 1).sum::<usize>();
    assert_eq!(written, 3 * "before the outage\nafter it\n".len() + counted(10) + 2 * counted(200_000));

    resident.sandbox.delete();
    assert!(!processes.into_iter().any(is_alive));
    assert_eq!(names_in(&daemon.state_dir().join("sandboxes")), [""; 0]);
}

#[test]
fn an_exit_during_the_outage_is_reported_with_its_status() {
    let mut daemon = Daemon::start();
    let mut resident = Resident::start(&daemon, json!({}));
    let processes = descendants(daemon.pid());
    daemon.stop(Signal::KILL);
    resident.order("print('last words') or os._exit(7)");
    assert_end(&processes[1..]);
    for _ in 0..2 {
        daemon.start_again();
        assert_eq!(resident.sandbox.wait_for_exit(), 7);
        assert_eq!(resident.sandbox.record().get("fault"), None);
        assert_eq!(resident.sandbox.logs(), "last words\n");
        daemon.stop(Signal::KILL);
    }
}

#[test]
fn one_that_is_killed_is_reported_whether_or_not_a_daemon_runs() {
    let mut daemon = Daemon::start();
    let mut early = Resident::start(&daemon, json!({ "id": "early" }));
    early.eval("print('last words')");
    early.sandbox.wait_for_output("last words");
    let first = descendants(daemon.pid());
    let late = daemon.echo_server();
    let second = Vec::from_iter(descendants(daemon.pid()).into_iter().filter(|pid| !first.contains(pid)));
    daemon.stop(Signal::KILL);
    kill(first[0]);
    assert_end(&first);

    daemon.start_again();
    let record = early.sandbox.record();
    assert_eq!((&record["state"], &record["exit_code"]), (&json!("exited"), &json!(125)));
    assert_eq!(record["fault"]["cause"], "the sandbox was killed while no daemon ran");
    assert_eq!(early.sandbox.logs(), "last words\n");
    early.sandbox.delete();
    assert_eq!(daemon.create(json!({ "id": "early", "command": ["true"] })).wait_for_exit(), 0);

    late.wait_for_state("running");
    kill(second[0]);
    assert_eq!(late.wait_for_exit(), 137);
}

#[test]
fn it_rests_without_a_daemon_and_ends_once_its_folder_is_gone() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let processes = descendants(daemon.pid());
    daemon.restart(Signal::KILL);
    sandbox.wait_for_state("running");
    daemon.stop(Signal::KILL);
    assert_comes_to_rest(processes[0]);
    assert!(processes.iter().copied().all(is_alive));
    fs::remove_dir_all(daemon.state_dir()).unwrap();
    assert_end(&processes);
}

#[test]
fn it_shares_no_process_group_and_no_stream_with_the_daemon() {
    let mut daemon = Daemon::with_command(|command| _ = command.process_group(0));
    let sandbox = daemon.echo_server();
    daemon.create(json!({ "runtime": "attach" }));
    let (forward, processes) = (sandbox.forward(ECHO_PORT), descendants(daemon.pid()));
    let stream = |pid: u32, number| fs::read_link(format!("/proc/{pid}/fd/{number}")).unwrap();
    let errors = stream(daemon.pid(), 2);
    for pid in &processes {
        // The agent's descriptors are root's to see.
        let held = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        assert!(held.filter_map(|it| fs::read_link(it.path()).ok()).all(|target| target != errors));
    }
    // What a terminal sends on Ctrl-C, and to a daemon that has no time to tidy up.
    for signal in [Signal::INT, Signal::KILL] {
        kill_process_group(Pid::from_raw(daemon.pid() as i32).unwrap(), signal).unwrap();
        eventually("the daemon ends", || !is_alive(daemon.pid()));
        daemon.restart(Signal::KILL);
        sandbox.wait_for_state("running");
        assert_echoes(&dial(forward), b"still there");
        assert!(processes.iter().copied().all(is_alive));
    }
}
