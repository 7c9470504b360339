//! The daemon over time: repetition, rest and shutdown.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::assert_empty;
use crate::support::{
    Daemon, ECHO_PORT, ECHO_SERVER, assert_echoes, descendants, dial, eventually, is_alive, python,
};

#[test]
fn an_id_is_used_again_and_again_with_nothing_carried_over() {
    let daemon = Daemon::with_flags(&["--cores", "2"]);
    let (mut baseline, mut tokens) = (None, Vec::new());
    for round in 0..15 {
        let script = format!("print({round})\n{ECHO_SERVER}");
        let sandbox = daemon.create(json!({ "id": "again", "command": python(&script) }));
        assert_eq!(sandbox.created["forwards"], json!([]));
        assert!(!tokens.contains(&sandbox.created["token"]));
        tokens.push(sandbox.created["token"].clone());
        sandbox.wait_for_port(ECHO_PORT);
        assert_eq!(sandbox.logs(), format!("{round}\n"));

        let client = dial(sandbox.forward(ECHO_PORT));
        assert_echoes(&client, b"ping");
        sandbox.delete();
        assert_empty(&daemon);
        let baseline = *baseline.get_or_insert_with(|| daemon.descriptors());
        eventually("the descriptors are released", || daemon.descriptors() <= baseline);
    }
}

#[test]
fn an_idle_daemon_never_wakes() {
    let daemon = Daemon::start();
    let client = dial(daemon.echo_server().forward(ECHO_PORT));
    assert_echoes(&client, b"ping");
    let activity = || -> Vec<_> {
        let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
        threads
            .flatten()
            .map(|thread| fs::read_to_string(thread.path().join("schedstat")).unwrap_or_default())
            .collect()
    };
    assert!(activity().iter().any(|thread| !thread.is_empty()));
    eventually("no thread runs for two seconds", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(2));
        activity() == before
    });
    assert_echoes(&client, b"still there");
}

/// The daemon would inherit that, and rightly ignore a hangup.
fn is_under_nohup() -> bool {
    Command::new("sh").args(["-c", "kill -HUP $$"]).status().unwrap().success()
}

#[test]
fn a_signal_stops_the_daemon_and_not_its_sandboxes() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    daemon.create(json!({ "runtime": "attach" }));
    let (forward, processes) = (sandbox.forward(ECHO_PORT), descendants(daemon.pid()));
    let key = fs::read(daemon.state_dir().join("api-key")).unwrap();
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        if signal == Signal::HUP && is_under_nohup() {
            continue;
        }
        let _idle_caller = dial(daemon.api.address());
        assert!(daemon.stop(signal).success());
        assert!(processes.iter().copied().all(is_alive));
        daemon.start_again();
        sandbox.wait_for_state("running");
        assert_echoes(&dial(forward), b"ping");
    }
    assert_eq!(fs::read(daemon.state_dir().join("api-key")).unwrap(), key);
}
