//! A disk with no room.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::process::Command;

use rustix::mount::{MountFlags, mount};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use serde_json::{Value, json};

use crate::support::{Daemon, ECHO_PORT, Sandbox, assert_echoes, cannot_run, dial, free_port, names_in};
use crate::{SANDBOXES, ids, list, sleeper, sleepers, without_port_faults, workdirs};

/// Names the folder to mount on, in the copy of this program that has a mount namespace of its own.
const DISK: &str = "RESTART_TEST_DISK";

fn fill(disk: &Path) {
    let mut file = File::options().create(true).append(true).open(disk.join("filler")).unwrap();
    let error = io::copy(&mut io::repeat(1).take(64 << 20), &mut file).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
}

fn rules(count: usize) -> Value {
    (0..count).map(|number| json!({ "action": "allow", "target": format!("host-{number}.test") })).collect()
}

fn records(daemon: &Daemon) -> Vec<Value> {
    list(daemon).into_iter().map(without_port_faults).collect()
}

/// Each call that adds to the store fails with `words`, and leaves no trace.
fn assert_additions_fail(daemon: &Daemon, sandbox: &Sandbox, words: &str) {
    let (before, folders, port) = (records(daemon), workdirs(daemon), free_port());
    for (method, path, body) in [
        ("POST", SANDBOXES.into(), json!({ "runtime": "process", "command": sleeper(daemon, "never") })),
        ("POST", format!("{}/forward", sandbox.path), json!({ "guest_port": 80, "host_port": port })),
        ("POST", format!("{}/host-ports", sandbox.path), json!({ "port": 9 })),
        ("PATCH", format!("{}/policy", sandbox.path), rules(1)),
        ("PATCH", format!("{}/policy", sandbox.path), rules(4000)),
    ] {
        let cause = daemon.api.call(method, &path, body.to_string().as_bytes()).error(500, "internal");
        assert!(cause.contains(words), "{cause}");
    }
    assert_eq!((records(daemon), workdirs(daemon), sleepers(daemon)), (before, folders, vec![]));
    // The refused forward has let go of its port.
    daemon.api.delete(&format!("{}/forward/{port}", sandbox.path)).error(404, "not_found");
    drop(std::net::TcpListener::bind(("127.0.0.1", port)).unwrap());
}

#[test]
fn a_full_disk_fails_additions_and_nothing_else() {
    if let Some(disk) = std::env::var_os(DISK) {
        return on_a_small_disk(disk.as_ref());
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user", "--mount"]);
        command
    };
    if !unshare().arg("true").status().is_ok_and(|status| status.success()) {
        return cannot_run("`unshare` cannot make a user namespace");
    }
    let (disk, mut command) = (tempfile::tempdir().unwrap(), unshare());
    command.arg(std::env::current_exe().unwrap()).env(DISK, disk.path());
    let output = command.args(["--exact", std::thread::current().name().unwrap()]).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
}

fn on_a_small_disk(disk: &Path) {
    mount("tmpfs", disk, "tmpfs", MountFlags::empty(), c"size=4m").unwrap();
    let state_dir = disk.join("state");
    let mut daemon = Daemon::with_flags(&["--state-dir", state_dir.to_str().unwrap()]);
    let sandbox = daemon.echo_server();
    let [forward, closed] = [(); 2].map(|()| sandbox.forward(ECHO_PORT));
    daemon.api.post(&format!("{}/host-ports", sandbox.path), json!({ "port": 7 })).json(200);
    // Deleting them all writes the log over several times.
    let others = Vec::from_iter((0..20).map(|number| {
        let policy = json!({ "egress": rules(if number == 0 { 4000 } else { 50 }) });
        daemon.create(
            json!({ "runtime": "attach", "network_policy": policy, "ports": [80], "host_ports": [7] }),
        )
    }));
    let client = dial(forward);

    fill(disk);
    assert_additions_fail(&daemon, &sandbox, "no space is left");
    assert_echoes(&client, b"undisturbed");
    daemon.api.post(&format!("{}/token", sandbox.path), json!({})).json(200);
    daemon.api.delete(&format!("{}/host-ports/7", sandbox.path)).json(200);
    daemon.api.delete(&format!("{}/forward/{}", sandbox.path, closed.port())).json(200);
    for other in others {
        fill(disk);
        other.delete();
    }
    assert_eq!([ids(&daemon), names_in(&state_dir.join("sandboxes"))], [[&*sandbox.id]; 2]);
    drop(client);

    let before = records(&daemon);
    for signal in [Signal::KILL, Signal::TERM] {
        daemon.stop(signal);
        fill(disk);
        daemon.start_again();
        sandbox.wait_for_state("running");
        assert_eq!(records(&daemon), before);
    }

    fs::remove_file(disk.join("filler")).unwrap();
    daemon.api.call("PATCH", &format!("{}/policy", sandbox.path), rules(1).to_string().as_bytes()).json(200);
    assert_echoes(&dial(sandbox.forward(ECHO_PORT)), b"recovered");
    sandbox.delete();
}

#[test]
fn a_write_that_the_kernel_refuses_fails_its_call_alone() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let (client, before) = (dial(sandbox.forward(ECHO_PORT)), records(&daemon));
    let limit_files = |current| {
        let limit = Rlimit { current, ..rustix::process::getrlimit(Resource::Fsize) };
        prlimit(Pid::from_raw(daemon.pid() as i32), Resource::Fsize, limit).unwrap()
    };
    let usual = limit_files(Some(1));
    assert_additions_fail(&daemon, &sandbox, "cannot write to the store");
    // This time nothing can be written at all.
    daemon.api.post(&format!("{}/token", sandbox.path), json!({})).error(500, "internal");
    daemon.api.delete(&sandbox.path).error(500, "internal");
    assert_echoes(&client, b"undisturbed");
    assert_eq!(records(&daemon), before);

    limit_files(usual.current);
    sandbox.forward(80);
    let after = records(&daemon);
    daemon.restart(Signal::KILL);
    sandbox.wait_for_state("running");
    assert_eq!(records(&daemon), after);
}
