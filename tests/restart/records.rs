//! What a restarted daemon knows of its sandboxes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{Client, Daemon, descendants, eventually, is_alive, names_in, wait_for};
use crate::{SANDBOXES, edit, ids, list, sleeper, sleepers, without_port_faults, workdirs};

#[test]
fn every_field_and_every_link_comes_back() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.mirror(json!({
        "id": "web", "env": { "A": "é\u{1b}" }, "metadata": { "'": "\u{0}" }, "ports": [8080], "host_ports": [9, 7],
        "ttl_seconds": 600, "secure_access": true, "host_header": "rewrite", "identity_headers": true,
        "proxy_port": true, "http_port": true,
    }));
    daemon.create(json!({ "id": "waiting", "runtime": "attach", "keep_prefix": true }));
    let call = |method, route: &str, body: Value| {
        daemon.api.call(method, &format!("{}/{route}", sandbox.path), body.to_string().as_bytes()).json(200)
    };
    let link = || {
        let url = daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 8080 })).json(200);
        format!("/web/8080/?{}", url["url"].as_str().unwrap().split_once('?').unwrap().1)
    };
    let revoked = link();
    call("POST", "token", json!({}));
    call("PATCH", "policy", json!([{ "action": "allow", "target": "*.A.test", "ports": [443] }]));
    call("POST", "host-ports", json!({ "port": 8 }));
    daemon.api.delete(&format!("{}/host-ports/9", sandbox.path)).json(200);
    let expiry = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
    let signed = daemon.api.get(&format!("{}/endpoints/8080?expires={expiry}", sandbox.path)).json(200);
    let signed = format!("/{}/", signed["endpoint"].as_str().unwrap().split_once('/').unwrap().1);
    let (valid, before) = (link(), list(&daemon));

    for signal in [Signal::KILL, Signal::TERM] {
        daemon.restart(signal);
        sandbox.wait_for_state("running");
        assert_eq!(Vec::from_iter(list(&daemon).into_iter().map(without_port_faults)), before);
        let visit = |target: &str| Client::new(daemon.gateway).get(target).status;
        assert_eq!([&valid, &signed, &revoked, "/web/8080/"].map(visit), [200, 200, 401, 401]);
    }
    for name in ["state.db", "state.db-wal", "state.db-shm"] {
        assert_eq!(fs::metadata(daemon.state_dir().join(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    sandbox.delete();
    daemon.restart(Signal::KILL);
    assert_eq!((ids(&daemon), workdirs(&daemon)), (vec!["waiting".into()], vec![]));
}

#[test]
fn a_frozen_store_of_each_version_opens_whole() {
    let frozen = [(include_str!("fixtures/1.sql"), include_str!("fixtures/1.json"))];
    for (store, expected) in frozen {
        let mut daemon = Daemon::start();
        daemon.stop(Signal::TERM);
        fs::remove_dir_all(daemon.state_dir()).unwrap();
        fs::create_dir(daemon.state_dir()).unwrap();
        fs::set_permissions(daemon.state_dir(), fs::Permissions::from_mode(0o700)).unwrap();
        edit(&daemon.state_dir(), store);
        daemon.start_again();

        let (expected, found): (Value, _) = (serde_json::from_str(expected).unwrap(), list(&daemon));
        let sandboxes = expected["sandboxes"].as_array().unwrap();
        assert_eq!(found.len(), sandboxes.len());
        for (found, expected) in found.into_iter().map(without_port_faults).zip(sandboxes) {
            for (field, value) in expected.as_object().unwrap() {
                assert_eq!(found.get(field), Some(value), "{field} of {}", found["id"]);
            }
        }
        // The link is good, though its sandbox has gone with an earlier boot.
        let (gateway, link) = (Client::new(daemon.gateway), expected["link"].as_str().unwrap());
        assert_eq!([link, &link.replace(".8000.", ".8001.")].map(|it| gateway.get(it).status), [503, 401]);
        let mode = fs::metadata(daemon.state_dir().join("state.db")).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
}

#[test]
fn time_runs_on_while_the_daemon_is_down() {
    let mut daemon = Daemon::start();
    for id in ["late", "soon", "far"] {
        daemon.create(json!({ "id": id, "command": sleeper(&daemon, id), "ttl_seconds": 3600 }));
    }
    eventually("the commands run", || sleepers(&daemon).len() == 3);
    let far = list(&daemon).remove(0);
    let [created_at, expires_at] =
        ["created_at", "expires_at"].map(|it| humantime::parse_rfc3339(far[it].as_str().unwrap()).unwrap());
    assert!((3600..3660).contains(&expires_at.duration_since(created_at).unwrap().as_secs()));
    daemon.stop(Signal::KILL);
    // As if it had been down for an hour.
    edit(
        &daemon.state_dir(),
        "UPDATE sandboxes SET expires_at = expires_at - 3600000 WHERE id = 'late';
         UPDATE sandboxes SET expires_at = unixepoch() * 1000 + 3000 WHERE id = 'soon'",
    );
    daemon.start_again();
    assert!(!ids(&daemon).contains(&"late".into()));
    eventually("the second runs out of time", || ids(&daemon) == ["far"]);
    assert_eq!(list(&daemon)[0]["expires_at"], far["expires_at"]);
    assert_eq!((sleepers(&daemon).len(), workdirs(&daemon).len()), (1, 1));
}

#[test]
fn what_was_half_made_or_half_deleted_is_cleared_away() {
    let mut daemon = Daemon::start();
    for id in ["init", "gone", "live"] {
        daemon.create(json!({ "id": id, "command": sleeper(&daemon, id), "ports": [80] }));
    }
    eventually("the commands run", || sleepers(&daemon).len() == 3);
    let survivor = sleepers(&daemon).pop().unwrap();
    daemon.stop(Signal::KILL);
    edit(&daemon.state_dir(), "UPDATE sandboxes SET phase = id");
    let folders = daemon.state_dir().join("sandboxes");
    fs::create_dir(folders.join("unknown")).unwrap();
    fs::write(folders.join("unknown/output"), "").unwrap();

    daemon.start_again();
    assert_eq!([ids(&daemon), names_in(&folders)], [["live"], ["live"]]);
    assert_eq!((sleepers(&daemon), workdirs(&daemon).len()), (vec![survivor], 1));
    daemon.create(json!({ "id": "gone", "command": ["true"] }));
}

#[test]
fn a_dead_sandbox_is_reported_and_an_exit_status_is_kept() {
    let mut daemon = Daemon::start();
    let ended = daemon.create(json!({ "id": "ended", "command": ["sh", "-c", "exit 3"] }));
    let lost = daemon.create(json!({ "id": "lost", "command": ["sh", "-c", "echo last words; sleep 600"] }));
    lost.wait_for_output("last words");
    eventually("the exit is stored", || daemon.log().contains("ended has exited with status 3"));
    let processes = descendants(daemon.pid());
    daemon.stop(Signal::KILL);
    for &pid in &processes {
        // A sandbox's first process takes the others with it.
        let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
    }
    eventually("the sandboxes die", || !processes.iter().copied().any(is_alive));

    daemon.start_again();
    let facts = |record: Value| ["state", "exit_code", "fault"].map(|field| record[field].clone());
    let [state, exit_code, fault] = facts(lost.record());
    assert_eq!([&state, &exit_code, &fault["code"]], [&json!("exited"), &json!(125), &json!("internal")]);
    assert_eq!(facts(ended.record()), [json!("exited"), json!(3), json!(null)]);
    assert_eq!(lost.logs(), "last words\n");
    let mut events = daemon.events("?sandbox=lost", "Last-Event-ID: 0\r\n");
    assert_eq!(events.next().unwrap()["type"], "sandbox.restored");
    assert_eq!(facts(events.wait_for("sandbox.state")), facts(lost.record()));
    eventually("the log says so", || daemon.log().contains("sandbox lost has failed"));
    drop(events);

    daemon.restart(Signal::KILL);
    assert_eq!(facts(lost.record()), [state, exit_code, fault]);
    [lost, ended].iter().for_each(|sandbox| sandbox.delete());
    assert_eq!([names_in(&daemon.state_dir().join("sandboxes")), workdirs(&daemon)], [[""; 0]; 2]);
}

#[test]
fn a_sandbox_that_cannot_be_taken_back_is_tried_again() {
    let mut daemon = Daemon::start();
    let jail = daemon.folder().join("jail");
    fs::create_dir(&jail).unwrap();
    let [kept, dropped] = ["a", "b"].map(|id| {
        daemon.create(json!({ "id": id, "runtime": "attach", "vsock_uds": jail.join(id), "ports": [80] }))
    });
    daemon.stop(Signal::TERM);
    fs::remove_dir(&jail).unwrap();

    daemon.start_again();
    let record = kept.record();
    assert!(record["fault"]["cause"].as_str().unwrap().contains("jail"), "{record}");
    assert_eq!(record["forwards"][0]["fault"]["code"], "not_ready");
    assert_eq!(Client::new(daemon.gateway).get("/a/80/").status, 503);
    daemon.events("?sandbox=a", "Last-Event-ID: 0\r\n").wait_for("sandbox.blocked");
    dropped.delete();
    fs::create_dir(&jail).unwrap();
    eventually("it is as it was", || kept.record() == kept.created);
    assert_eq!(names_in(&jail), ["a_53"]);
}

#[test]
fn mock_records_persist_apart_from_real_ones() {
    let mut real = Daemon::start();
    let sandbox = real.create(json!({ "id": "same", "command": sleeper(&real, "same") }));
    let process = wait_for("the command runs", || sleepers(&real).pop());
    real.stop(Signal::KILL);

    let mut mock = Daemon::with_flags(&["--mock", "--state-dir", real.state_dir().to_str().unwrap()]);
    assert_eq!(mock.api.get(SANDBOXES).json(200), json!([]));
    mock.create(json!({ "id": "same" })).delete();
    let policy = json!({ "defaultAction": "allow" });
    let record = mock.create(json!({ "id": "mock", "host_ports": [9], "network_policy": policy })).created;
    mock.restart(Signal::KILL);
    assert_eq!(list(&mock), [record]);
    mock.stop(Signal::TERM);

    real.start_again();
    sandbox.wait_for_state("running");
    assert_eq!((list(&real), sleepers(&real)), (vec![sandbox.created], vec![process]));
}
