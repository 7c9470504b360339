//! A sandbox's fields and states.

use std::fs;
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, descendants, eventually, python};
use crate::{SANDBOXES, assert_empty};

#[test]
fn the_answer_repeats_the_request() {
    let (daemon, workdir) = (Daemon::start(), tempfile::tempdir().unwrap());
    let request = json!({
        "id": "web",
        "command": ["sleep", "600"],
        "env": { "A": "b" },
        "workdir": workdir.path(),
        "ports": [8000],
        "ttl_seconds": 600,
        "metadata": { "team": "\u{1b}[2J" },
    });
    let sandbox = daemon.create(request.clone());
    let created = &sandbox.created;
    for (field, value) in request.as_object().unwrap() {
        assert_eq!(&created[field], value, "{field}");
    }
    assert_eq!([&created["state"], &created["runtime"]], ["running", "process"]);
    assert_eq!((&created["exit_code"], &created["forwards"][0]["guest_port"]), (&json!(null), &json!(8000)));
    assert!(humantime::parse_rfc3339(created["created_at"].as_str().unwrap()).is_ok());
    assert!(!daemon.log().contains(created["token"].as_str().unwrap()));

    assert_eq!(&sandbox.record(), created);
    assert_eq!(daemon.api.get(SANDBOXES).json(200), json!([created]));
    assert_eq!(
        daemon.api.get("/v1/health").json(200),
        json!({ "status": "ok", "mock": false, "sandboxes": 1 })
    );
    daemon.api.post(SANDBOXES, request).error(409, "conflict");
    sandbox.delete();
    assert!(workdir.path().exists());
}

#[test]
fn the_command_inherits_few_variables() {
    let daemon = Daemon::with_command(|command| {
        command.env("PRIVATE", "hush").env("LC_TIME", "C").env("TERM", "inherited").env("USER", "inherited");
    });
    let sandbox = daemon.create(json!({ "command": ["env"], "env": { "TERM": "given", "A": "b=c" } }));
    assert_eq!(sandbox.wait_for_exit(), 0);
    let output = sandbox.logs();
    for wanted in ["LC_TIME=C", "USER=inherited", "TERM=given", "A=b=c"] {
        assert!(output.lines().any(|line| line == wanted), "{wanted} in {output}");
    }
    for unwanted in ["PRIVATE", "RINGWAY_", "TERM=inherited"] {
        assert!(!output.contains(unwanted), "{unwanted} in {output}");
    }
}

#[test]
fn without_a_workdir_it_gets_a_temporary_one() {
    let daemon = Daemon::start();
    let sandbox =
        daemon.create(json!({ "command": ["sh", "-c", "ls -A; mkdir -p a/b; pwd >a/b/c; chmod 500 a/b"] }));
    assert_eq!((sandbox.wait_for_exit(), sandbox.logs()), (0, String::new()));
    let written = fs::read_to_string(sandbox.workdir().join("a/b/c")).unwrap();
    assert_eq!(written.trim(), sandbox.workdir().to_str().unwrap());
    sandbox.delete();
    assert_empty(&daemon);
}

#[test]
fn a_rootfs_replaces_the_hosts_files() {
    let (daemon, rootfs) = (Daemon::start(), tempfile::tempdir().unwrap());
    let sandbox = daemon.create(json!({ "command": ["/bin/sh", "-c", "exit 0"], "rootfs": rootfs.path() }));
    assert_eq!(sandbox.wait_for_exit(), 127, "an empty rootfs has no shell");
}

#[test]
fn an_exited_sandbox_stays_with_its_status() {
    let daemon = Daemon::start();
    for (script, code) in
        [("exit 0", 0), ("exit 7", 7), ("kill -TERM $$", 143), ("exec no-such-program", 127)]
    {
        let sandbox = daemon.create(json!({ "command": ["sh", "-c", script] }));
        assert_eq!(sandbox.wait_for_exit(), code);
        assert_eq!(sandbox.record()["state"], "exited");
    }
    assert!(daemon.api.get("/metrics").text.contains("\nringway_sandboxes{state=\"exited\"} 4\n"));
}

#[test]
fn a_sandbox_that_is_killed_has_exited() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
    signal_agent(&daemon, Signal::KILL);
    assert_eq!(sandbox.wait_for_exit(), 137);
    eventually("its forwards are refused", || {
        daemon.api.post(&format!("{}/forward", sandbox.path), json!({ "guest_port": 80 })).status == 404
    });
    sandbox.delete();
    assert_empty(&daemon);
}

#[test]
fn a_sandbox_is_deleted_when_its_time_runs_out() {
    let daemon = Daemon::start();
    let first = daemon.create(json!({ "id": "again", "command": ["sleep", "600"], "ttl_seconds": 1 }));
    daemon.api.delete(&first.path);
    let heir = daemon.create(json!({ "id": "again", "command": ["sleep", "600"] }));

    let brief = daemon.create(json!({ "command": ["sleep", "600"], "ttl_seconds": 1 }));
    eventually("it is deleted", || daemon.api.get(&brief.path).status == 404);
    assert_eq!(heir.record()["state"], "running", "a time limit passed to the next holder of the id");
    heir.delete();
    assert_empty(&daemon);
}

#[test]
fn ports_are_scanned_afresh() {
    let daemon = Daemon::start();
    let script = "
import socket, time
listener = socket.create_server(('::1', 4000), family=socket.AF_INET6)
open('listening', 'w').close()
time.sleep(600)";
    let sandbox = daemon.create(json!({ "command": python(script) }));
    eventually("the guest listens", || sandbox.workdir().join("listening").exists());
    let ports = daemon.api.get(&format!("{}/ports", sandbox.path)).json(200);
    assert_eq!(ports, json!([{ "port": 4000, "protocol": "tcp", "process": "python3" }]));
}

#[test]
fn a_frozen_agent_times_out_and_can_be_deleted() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    assert_eq!(sandbox.ports(), [ECHO_PORT]);
    signal_agent(&daemon, Signal::STOP);
    let path = format!("{}/ports", sandbox.path);
    eventually("a scan times out", || daemon.api.get(&path).status == 504);
    sandbox.delete();
    assert_empty(&daemon);
}

#[test]
fn attach_answers_at_once_with_a_socket_however_long_the_state_dir() {
    let folder = tempfile::tempdir().unwrap();
    let long = folder.path().join("long".repeat(50));
    for daemon in [Daemon::start(), Daemon::with_flags(&["--state-dir", long.to_str().unwrap()])] {
        let sandbox = daemon.create(json!({ "id": "a".repeat(40), "runtime": "attach", "ports": [80] }));
        assert_eq!(sandbox.created["state"], "starting");
        let socket = sandbox.created["vhost_user_socket"].as_str().unwrap();
        UnixStream::connect(socket).unwrap();
        daemon.api.get(&format!("{}/ports", sandbox.path)).error(404, "not_found");
        daemon
            .api
            .post(&format!("{}/forward", sandbox.path), json!({ "guest_port": 80 }))
            .error(404, "not_found");
        assert_eq!(sandbox.logs(), "");
        sandbox.delete();
        assert!(UnixStream::connect(socket).is_err());
        assert_eq!(daemon.create(json!({ "command": ["true"] })).wait_for_exit(), 0);
    }
}

#[test]
fn mock_sandboxes_are_records() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"], "ports": [80] }));
    assert_eq!((&sandbox.record()["state"], descendants(daemon.pid())), (&json!("running"), vec![]));
    assert_eq!(daemon.api.get("/v1/health").json(200)["mock"], true);
    for route in ["ports", "logs"] {
        daemon.api.get(&format!("{}/{route}", sandbox.path)).error(501, "not_implemented");
    }
    daemon
        .api
        .post(&format!("{}/forward", sandbox.path), json!({ "guest_port": 80 }))
        .error(501, "not_implemented");
    sandbox.delete();
    assert_empty(&daemon);
}

/// Signals the first process of the daemon's only sandbox.
fn signal_agent(daemon: &Daemon, signal: Signal) {
    kill_process(Pid::from_raw(descendants(daemon.pid())[0] as i32).unwrap(), signal).unwrap();
}
