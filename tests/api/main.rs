//! `ringway serve` and its REST API, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod connect;
mod endpoints;
mod errors;
mod events;
mod expose;
mod forwards;
mod gated;
mod gateway;
mod host_limits;
mod host_ports;
mod lifecycle;
mod logs;
mod policy;
mod races;
mod sandboxes;
mod settings;
mod tls;
mod udp;
mod untidy;

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use support::{Daemon, dial, wait_for};

const SANDBOXES: &str = "/v1/sandboxes";

/// Sends bytes that an HTTP client would not, and returns the whole answer.
fn exchange(daemon: &Daemon, request: &[u8]) -> String {
    let mut stream = dial(daemon.api.address());
    stream.write_all(request).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

/// What a `serve` that must not start says.
#[track_caller]
fn refusal(adjust: impl FnOnce(&mut Command)) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = support::ringway();
    command
        .arg("serve")
        .env("RINGWAY_API", "127.0.0.1:0")
        .env("RINGWAY_GATEWAY", "127.0.0.1:0")
        .env("RINGWAY_STATE_DIR", folder.path().join("state"));
    adjust(command.stderr(Stdio::piped()));
    let mut child = support::Reaped(command.spawn().unwrap());
    assert_eq!(wait_for("it refuses to start", || child.0.try_wait().unwrap()).code(), Some(1));
    std::io::read_to_string(child.0.stderr.take().unwrap()).unwrap()
}

/// Runs `work` on `count` threads that start together.
fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let run = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        Vec::from_iter((0..count).map(run)).into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Asserts that no sandbox has left a record, a process or a file.
#[track_caller]
fn assert_empty(daemon: &Daemon) {
    assert_eq!(daemon.api.get(SANDBOXES).json(200), serde_json::json!([]));
    assert_eq!(support::descendants(daemon.pid()), [0; 0]);
    assert_eq!(support::names_in(&daemon.state_dir().join("sandboxes")), [""; 0]);
    assert_eq!(support::names_in(daemon.folder()), ["log", "state"]);
}
