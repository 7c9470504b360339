//! Callers that overlap, or leave.

use std::io::Write;
use std::time::Duration;

use serde_json::json;

use crate::support::{Daemon, dial, eventually};
use crate::{SANDBOXES, assert_empty, at_once};

fn count(statuses: &[u16], wanted: u16) -> usize {
    statuses.iter().filter(|&&status| status == wanted).count()
}

#[test]
fn one_of_many_creations_gets_the_id() {
    let daemon = Daemon::start();
    for _ in 0..5 {
        let create = |_| {
            daemon
                .api
                .post(SANDBOXES, json!({ "id": "one", "runtime": "process", "command": ["sleep", "600"] }))
                .status
        };
        let statuses = at_once(8, create);
        assert_eq!((count(&statuses, 201), count(&statuses, 409)), (1, 7), "{statuses:?}");

        let statuses = at_once(8, |_| {
            let status = daemon.api.delete("/v1/sandboxes/one").status;
            assert_empty(&daemon);
            status
        });
        assert!(
            count(&statuses, 200) >= 1 && count(&statuses, 200) + count(&statuses, 404) == 8,
            "{statuses:?}"
        );
    }
}

#[test]
fn deleting_during_the_start_leaves_nothing() {
    let daemon = Daemon::start();
    for _ in 0..20 {
        let statuses = at_once(2, |role| {
            if role == 0 {
                let body = json!({ "id": "brief", "runtime": "process", "command": ["sleep", "600"], "ports": [80] });
                return daemon.api.post(SANDBOXES, body).status;
            }
            eventually("the sandbox appears", || daemon.api.delete("/v1/sandboxes/brief").status == 200);
            200
        });
        assert!(matches!(statuses[0], 201 | 409), "{statuses:?}");
        assert_empty(&daemon);
    }
}

#[test]
fn a_creation_finishes_without_its_caller() {
    let daemon = Daemon::start();
    let body = json!({ "id": "orphan", "command": ["sleep", "600"] }).to_string();
    let mut caller = dial(daemon.api.address());
    write!(
        caller,
        "POST {SANDBOXES} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    eventually("the creation has begun", || daemon.api.get("/v1/sandboxes/orphan").status == 200);
    socket2::SockRef::from(&caller).set_linger(Some(Duration::ZERO)).unwrap();
    drop(caller);

    eventually("it runs", || daemon.api.get("/v1/sandboxes/orphan").json(200)["state"] == "running");
    daemon.api.delete("/v1/sandboxes/orphan").json(200);
    assert_empty(&daemon);
}

#[test]
fn the_cap_on_forwards_holds_for_callers_at_once() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
    let path = format!("{}/forward", sandbox.path);
    let statuses = at_once(40, |_| daemon.api.post(&path, json!({ "guest_port": 80 })).status);
    assert_eq!((count(&statuses, 200), count(&statuses, 429)), (16, 24), "{statuses:?}");
    assert_eq!(sandbox.record()["forwards"].as_array().unwrap().len(), 16);
}

#[test]
fn no_forward_made_during_a_deletion_survives_it() {
    let daemon = Daemon::start();
    daemon.create(json!({ "command": ["true"] })).delete();
    let before = daemon.descriptors();
    for _ in 0..10 {
        let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
        let statuses = at_once(8, |role| match role {
            4 => daemon.api.delete(&sandbox.path).status,
            _ => daemon.api.post(&format!("{}/forward", sandbox.path), json!({ "guest_port": 80 })).status,
        });
        assert_eq!(count(&statuses, 200) + count(&statuses, 404), 8, "{statuses:?}");
    }
    eventually("every listener is closed", || daemon.descriptors() <= before);
}
