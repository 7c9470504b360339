//! A host that runs out of descriptors, or forbids io_uring.

use std::collections::BTreeMap;
use std::io::{Read, Write};

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, assert_echoes, dial, eventually, ringway};
use crate::{SANDBOXES, assert_empty, at_once, refusal};

fn limit_descriptors(daemon: &Daemon, limit: usize) {
    let limit =
        Rlimit { current: Some(limit as u64), maximum: rustix::process::getrlimit(Resource::Nofile).maximum };
    prlimit(Pid::from_raw(daemon.pid() as i32), Resource::Nofile, limit).unwrap();
}

const LIMIT: usize = 100;

#[test]
fn more_clients_than_descriptors_take_turns() {
    let daemon = Daemon::start();
    limit_descriptors(&daemon, LIMIT);
    let sandbox = daemon.echo_server();
    let address = sandbox.forward(ECHO_PORT);
    let first = dial(address);
    assert_echoes(&first, b"before");
    let baseline = daemon.descriptors();

    for _ in 0..3 {
        let crowd = Vec::from_iter((0..2 * LIMIT).map(|_| dial(address)));
        eventually("the crowd is let in", || daemon.descriptors() > (baseline + LIMIT) / 2 - 5);
        assert_eq!(at_once(20, |_| daemon.api.get(&sandbox.path).status), [200; 20]);
        assert_echoes(&first, b"during");
        crowd.into_iter().for_each(|client| assert_echoes(&client, b"in turn"));
        eventually("the descriptors are released", || daemon.descriptors() <= baseline);
    }
}

#[test]
fn expose_connections_leave_descriptors_for_the_api() {
    let daemon = Daemon::start();
    limit_descriptors(&daemon, LIMIT);
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
    let visit = |_| {
        let (mut stream, mut status) = (dial(daemon.api.address()), [0; 12]);
        write!(stream, "GET {}/expose/80 HTTP/1.1\r\nHost: a\r\n\r\n", sandbox.path).unwrap();
        stream.read_exact(&mut status).unwrap();
        assert!(matches!(&status[9..], b"502" | b"503"));
        status.ends_with(b"502").then_some(stream)
    };
    let crowd = Vec::from_iter((0..LIMIT).map_while(visit));
    assert!((1..LIMIT).contains(&crowd.len()));
    (0..10).for_each(|_| _ = sandbox.forward(80));
}

#[test]
fn the_api_answers_with_no_descriptor_left() {
    let daemon = Daemon::with_flags(&["--max-forwards", "1000"]);
    limit_descriptors(&daemon, LIMIT);
    for _ in 0..3 {
        let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
        let forward = |_| daemon.api.post(&format!("{}/forward", sandbox.path), json!({ "guest_port": 80 }));
        let refusal = (0..LIMIT).map(forward).find(|answer| answer.status != 200).unwrap();
        assert!(refusal.error(503, "not_ready").contains("Too many open files"));
        // These take the few descriptors that the calls above were using.
        let idle = Vec::from_iter((0..3).map(|_| dial(daemon.api.address())));
        eventually("none is left", || daemon.descriptors() >= LIMIT);
        assert_eq!(at_once(20, |_| daemon.api.get(&sandbox.path).status), [200; 20]);

        daemon.api.get(&format!("{}/expose/80", sandbox.path)).error(503, "not_ready");

        // With the reserve gone too, callers wait their turn.
        let hogs = Vec::from_iter((0..20).map(|_| dial(daemon.api.address())));
        eventually("it says that it cannot accept", || daemon.log().contains("cannot accept"));
        drop((idle, hogs));
        sandbox.delete();
        assert_empty(&daemon);
    }
}

#[test]
fn a_start_that_lacks_descriptors_says_so_and_leaves_nothing() {
    let daemon = Daemon::start();
    let baseline = daemon.descriptors();
    let starts = |room: &usize| {
        limit_descriptors(&daemon, baseline + room);
        let answer = daemon.api.post(
            SANDBOXES,
            json!({ "id": "tight", "runtime": "process", "command": ["true"], "ports": [80] }),
        );
        if answer.status == 201 {
            daemon.api.delete("/v1/sandboxes/tight").json(200);
        } else {
            assert!(answer.error(503, "not_ready").contains("Too many open files"));
        }
        assert_empty(&daemon);
        eventually("the descriptors are released", || daemon.descriptors() <= baseline);
        answer.status == 201
    };
    assert!((0..40).find(starts).is_some_and(|room| room > 0));
}

#[test]
fn a_forbidden_io_uring_is_explained() {
    // The filter binds this thread and what it starts, as a container's would.
    let confined = std::thread::spawn(|| {
        let rules = BTreeMap::from([(libc::SYS_io_uring_setup, Vec::new())]);
        let (refuse, architecture) = (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH);
        let filter =
            SeccompFilter::new(rules, SeccompAction::Allow, refuse, architecture.try_into().unwrap());
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();

        let run = ringway().args(["run", "--", "true"]).output().unwrap();
        assert_eq!(run.status.code(), Some(125));
        [
            refusal(|_| {}),
            refusal(|command| _ = command.arg("--mock")),
            String::from_utf8(run.stderr).unwrap(),
        ]
    });
    for message in confined.join().unwrap() {
        let (cause, cure) = message.split_once('\n').unwrap();
        assert!(cause.contains("io_uring") && cause.contains("seccomp"), "{message}");
        assert!(cure.contains("io_uring_setup"), "{message}");
    }
}
