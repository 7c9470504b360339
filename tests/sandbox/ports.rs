//! The agent's reports of listening ports.

use std::fs;

use ringway_tunnel::control::MAX_PORTS;
use serde_json::json;

use crate::support::{Daemon, descendants, eventually, python};

#[test]
fn ports_are_listed_once_with_their_program_until_they_close() {
    let script = "
import os, socket, time
open('/proc/self/comm', 'w').write('parent')
both = socket.create_server(('127.0.0.1', 7000)), socket.create_server(('::1', 7000), family=socket.AF_INET6)
connection = socket.create_connection(('127.0.0.1', 7000))
only_bound = socket.socket()
only_bound.bind(('127.0.0.1', 7001))
if os.fork() == 0:
    open('/proc/self/comm', 'wb').write(b'a \"child\" \\xff')
    with socket.create_server(('::', 7002), family=socket.AF_INET6):
        while not os.path.exists('close'):
            time.sleep(0.01)
time.sleep(60)";
    let daemon = Daemon::start();
    let sandbox = daemon.python_server(script, 7002);
    let listed = json!([
        { "port": 7000, "protocol": "tcp", "process": "parent" },
        { "port": 7002, "protocol": "tcp", "process": "a \"child\" \u{fffd}" },
    ]);
    assert_eq!(daemon.api.get(&format!("{}/ports", sandbox.path)).json(200), listed);
    fs::write(sandbox.workdir().join("close"), "").unwrap();
    eventually("the port is gone", || sandbox.ports() == [7000]);
}

#[test]
fn the_list_is_bounded() {
    let script = "
import resource, socket, time
resource.setrlimit(resource.RLIMIT_NOFILE, (2000, 2000))
listeners = [socket.create_server(('127.0.0.1', port)) for port in range(3500, 1999, -1)]
time.sleep(60)";
    let daemon = Daemon::start();
    assert_eq!(daemon.python_server(script, 2000).ports(), Vec::from_iter((2000..).take(MAX_PORTS)));
}

fn wait_until_the_agent_stops_looking(daemon: &Daemon) {
    let threads = format!("/proc/{}/task", descendants(daemon.pid())[0]);
    let switches = || {
        let statuses = fs::read_dir(&threads).unwrap().map(|thread| thread.unwrap().path().join("status"));
        let status =
            statuses.flat_map(fs::read_to_string).find(|status| status.contains("ringway-ports")).unwrap();
        status.lines().find(|line| line.starts_with("voluntary_ctxt_switches")).unwrap().to_owned()
    };
    eventually("the watcher sleeps through two of its longest pauses", || {
        let before = switches();
        std::thread::sleep(std::time::Duration::from_millis(1100));
        switches() == before
    });
}

#[test]
fn the_agent_of_an_ended_command_stops_looking() {
    let daemon = Daemon::start();
    let _events = daemon.events("", "");
    daemon.create(json!({ "runtime": "process", "command": python("") })).wait_for_exit();
    wait_until_the_agent_stops_looking(&daemon);
}

#[test]
fn a_quiet_agent_looks_only_while_somebody_follows_its_events() {
    let script = "
import os, socket, time
def wait(name):
    print('awaits', name, flush=True)
    while not os.path.exists(name): time.sleep(0.01)
wait('open')
with socket.create_server(('127.0.0.1', 8000)): wait('close')
wait('exit')";
    let daemon = Daemon::start();
    let _stranger = daemon.events("?sandbox=other", "");
    let sandbox = daemon.create(json!({ "id": "quiet", "runtime": "process", "command": python(script) }));
    wait_until_the_agent_stops_looking(&daemon);
    fs::write(sandbox.workdir().join("open"), "").unwrap();
    sandbox.wait_for_output("awaits close");

    let mut events = daemon.events("?sandbox=quiet", "");
    assert_eq!(events.wait_for("port.opened")["port"], 8000);
    fs::write(sandbox.workdir().join("close"), "").unwrap();
    assert_eq!(events.wait_for("port.closed")["port"], 8000);
    drop(events);
    wait_until_the_agent_stops_looking(&daemon);
}
