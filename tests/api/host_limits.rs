//! A host that runs out of descriptors, or forbids io_uring.

use std::collections::BTreeMap;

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

#[test]
fn the_api_answers_while_clients_hold_every_descriptor() {
    const LIMIT: usize = 100;
    let daemon = Daemon::start();
    limit_descriptors(&daemon, LIMIT);
    let sandbox = daemon.echo_server();
    let address = sandbox.forward(ECHO_PORT);
    let first = dial(address);
    assert_echoes(&first, b"before");
    let baseline = daemon.descriptors();

    for _ in 0..3 {
        // Those that the daemon cannot take may be refused.
        let crowd = Vec::from_iter((0..2 * LIMIT).flat_map(|_| std::net::TcpStream::connect(address)));
        eventually("the descriptors run out", || daemon.descriptors() >= LIMIT - 1);
        for _ in 0..3 {
            assert_eq!(at_once(20, |_| daemon.api.get(&sandbox.path).status), [200; 20]);
        }
        let cause = daemon.api.post(SANDBOXES, json!({ "command": ["true"] })).error(503, "not_ready");
        assert!(cause.contains("Too many open files"), "{cause}");
        assert_echoes(&first, b"during");

        drop(crowd);
        eventually("the descriptors are released", || daemon.descriptors() <= baseline);
        assert_echoes(&dial(address), b"after");
    }
    sandbox.delete();
    assert_empty(&daemon);
}

#[test]
fn a_start_that_runs_out_of_descriptors_at_any_step_leaves_nothing() {
    let daemon = Daemon::start();
    let baseline = daemon.descriptors();
    let starts = |room: &usize| {
        limit_descriptors(&daemon, baseline + room);
        let answer = daemon.api.post(SANDBOXES, json!({ "id": "tight", "command": ["true"], "ports": [80] }));
        if answer.status == 201 {
            daemon.api.delete("/v1/sandboxes/tight").json(200);
        } else {
            assert!(answer.status >= 500 && answer.text.contains("remediation"), "{room}: {answer:?}");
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
