//! Host ports while a daemon starts.

use std::io::Write;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, descendants, dial, python, read_head, wait_for};

/// Asks for the gateway's health at a host port, over and over, and says when it first gets an answer.
const CALLER: &str = "
import contextlib, os, socket, threading, time
def call():
    with contextlib.suppress(OSError), socket.create_connection(('127.0.0.1', int(os.environ['PORT']))) as host:
        host.sendall(b'GET /status.ok HTTP/1.1\\r\\nHost: a\\r\\n\\r\\n')
        if b' 200 ' in host.recv(100):
            print('answered', flush=True)
print('ready', flush=True)
while not os.path.exists('stop'):
    threading.Thread(target=call).start()
    time.sleep(0.02)
for thread in threading.enumerate()[1:]:
    thread.join()
print('stopped', flush=True)
";

#[test]
fn a_guest_that_is_back_before_the_gateway_opens_cannot_wait_at_it() {
    let mut daemon = Daemon::start();
    let granted = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = granted.local_addr().unwrap();
    let env = json!({ "PORT": address.port().to_string() });
    let caller = json!({ "id": "a", "command": python(CALLER), "env": env, "host_ports": [address.port()] });
    let caller = daemon.create(caller);
    let slow = daemon.create(json!({ "id": "b", "runtime": "attach", "ports": [80] }));
    caller.wait_for_output("ready");
    daemon.stop(Signal::KILL);

    // The start waits for this port, after it has taken the caller back.
    let taken = slow.created["forwards"][0]["host"].as_str().unwrap();
    let _squatter = wait_for("the port is free", || TcpListener::bind(taken).ok());
    drop(granted);
    daemon.gateway = address;
    daemon.start_again();
    caller.wait_for_state("running");
    daemon.events("?sandbox=a", "Last-Event-ID: 0\r\n").wait_for("denial");
    std::fs::write(caller.workdir().join("stop"), "").unwrap();
    caller.wait_for_output("stopped");
    assert_eq!(caller.logs(), "ready\nstopped\n");
}

#[test]
fn a_grant_waits_for_an_agent_that_is_on_its_way_back() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let processes = Vec::from_iter(descendants(daemon.pid()).into_iter().map(|pid| pid as i32));
    let paused = Paused::new(processes);
    daemon.restart(Signal::KILL);

    let (mut client, body) = (dial(daemon.api.address()), json!({ "port": ECHO_PORT }).to_string());
    let head = format!("POST {}/host-ports HTTP/1.1\r\nHost: localhost", sandbox.path);
    client.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).unwrap();
    assert_eq!(sandbox.record()["state"], "disconnected");
    drop(paused);
    // Only the agent knows that the app has that port.
    assert_eq!(&read_head(&client)[9..12], "409");
    assert_eq!(sandbox.record()["host_ports"], json!([]));
}

/// They go on when it is dropped, so that they can end after a failure too.
struct Paused(Vec<i32>);

impl Paused {
    fn new(processes: Vec<i32>) -> Self {
        let paused = Self(processes);
        paused.signal(Signal::STOP);
        paused
    }

    fn signal(&self, signal: Signal) {
        self.0.iter().filter_map(|&pid| Pid::from_raw(pid)).for_each(|pid| _ = kill_process(pid, signal));
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.signal(Signal::CONT);
    }
}
