//! The gateway that `run` starts for its sandbox.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use rustix::process::Signal;

use crate::Run;
use crate::support::{Client, MIRROR_SERVER, dial, eventually, python, ringway, wait_for};

/// The host in the first preview URL of `--json`, and the gateway's address.
fn preview(run: &Run) -> (String, SocketAddr) {
    run.wait_for_event("listening", 0);
    let event = &run.events("listening")[0];
    let host = event["url"].as_str().unwrap().strip_prefix("http://").unwrap().strip_suffix('/').unwrap();
    (host.into(), ([127, 0, 0, 1], host.rsplit_once(':').unwrap().1.parse().unwrap()).into())
}

#[test]
fn the_printed_url_leads_to_the_app() {
    let mut run = Run::start(&["--name", "web"], &python(MIRROR_SERVER));
    let url = wait_for("it prints a URL", || {
        Some(run.errors().split_once(" and ")?.1.split_once('\n')?.0.to_owned())
    });
    assert!(url.starts_with("http://web-8080.localhost:") && url.ends_with('/'), "{url}");
    let mut curl = Command::new("curl");
    let page = curl.args(["-qsSf4", "--noproxy", "*", "-m", "30", &format!("{url}page")]).output().unwrap();
    assert!(page.stdout.starts_with(br#"{"path": "/page""#), "{page:?}");
    run.signal(Signal::TERM);
    assert_eq!(run.finish(), 143);
}

#[test]
fn two_at_once_have_a_gateway_each_and_choose_their_host_header() {
    let [kept, rewritten] = ["preserve", "rewrite"]
        .map(|mode| Run::start(&["--json", "--name", "web", "--host-header", mode], &python(MIRROR_SERVER)));
    let seen = |run| {
        let (host, gateway) = preview(run);
        Client::new(gateway).with_header("Host", &host).get("/").json(200)["headers"]["host"].take()
    };
    assert_eq!([seen(&kept), seen(&rewritten)], [&preview(&kept).0, "localhost:8080"]);
}

#[test]
fn a_guest_gets_none_of_ringways_ports_unasked() {
    let script = "
import socket
print('started')
input()
held = [socket.create_server(('127.0.0.1', port)) for port in (7700, 28888)]
input()";
    // With the default taken at the start and free later, the gateway's own listener does not protect it.
    let holder = TcpListener::bind("127.0.0.1:28888");
    let mut run = Run::start(&["--json"], &python(script));
    run.wait_for_output("started");
    drop(holder);
    run.send("\n");
    let ports = [0, 1].map(|index| run.wait_for_event("listening", index).port());
    let reserved = [7700, 28888, preview(&run).1.port()];
    assert!(!ports.iter().any(|port| reserved.contains(port)), "{ports:?}");
}

#[test]
fn a_slow_visitor_gets_the_last_bytes_and_an_idle_one_delays_nothing() {
    let script = r"
import socket
app = socket.create_server(('127.0.0.1', 80)).accept()[0]
app.recv(1 << 16)
app.sendall(b'HTTP/1.1 200 OK\r\n\r\n')
app.settimeout(0.5)
total = 0
try:
    while total < 1 << 30:
        total += app.send(bytes(1 << 16))
except TimeoutError:
    print(total)";
    let mut run = Run::start(&["--json"], &python(script));
    let (host, gateway) = preview(&run);
    let (_idle, mut slow) = (dial(gateway), dial(gateway));
    write!(slow, "GET / HTTP/1.0\r\nHost: {host}\r\n\r\n").unwrap();
    let latecomer = Client::new(gateway).with_header("Host", &host.replace("-80.", "-81."));
    eventually("the command has ended", || latecomer.get("/").status == 404);

    let mut answer = Vec::new();
    slow.read_to_end(&mut answer).unwrap();
    let zeros = answer.iter().filter(|&&byte| byte == 0).count();
    assert_eq!((zeros, run.finish()), (run.output().trim().parse().unwrap(), 0));
}

#[test]
fn a_daemons_tls_key_is_hidden() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("a", "hush"), ("b", "hush"), ("c", "visible"), ("config", "tls-key = 'b'")] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let mut run = ringway();
    run.current_dir(&folder).env("RINGWAY_TLS_KEY", "a").env("RINGWAY_CONFIG", "config");
    assert_eq!(
        run.args(["run", "--runtime", "process", "--", "cat", "a", "b", "c"]).output().unwrap().stdout,
        b"visible"
    );
}
