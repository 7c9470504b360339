//! `/v1/events`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Daemon, dial, eventually, python, read_head};
use crate::{SANDBOXES, exchange};

const READERS: &str = "ringway_event_readers";
const REQUEST: &[u8] = b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// An event without the fields that every one has.
#[track_caller]
fn details(mut event: Value, sandbox: &str) -> Value {
    let fields = event.as_object_mut().unwrap();
    assert_eq!(fields.remove("sandbox").unwrap(), sandbox);
    humantime::parse_rfc3339(fields.remove("time").unwrap().as_str().unwrap()).unwrap();
    event
}

#[test]
fn a_sandboxs_life_is_told_in_order() {
    let daemon = Daemon::start();
    let mut events = daemon.events("", "");
    assert!(events.head.contains("content-type: text/event-stream"), "{}", events.head);
    let script = "
import os, socket, time
def wait(name):
    while not os.path.exists(name): time.sleep(0.01)
with socket.create_server(('127.0.0.1', 8000)): wait('close')
wait('exit')
exit(3)";
    for _ in 0..2 {
        let sandbox = daemon.create(json!({ "id": "web", "command": python(script) }));
        let mut next = || details(events.next().unwrap(), "web");
        let port = |name| json!({ "type": name, "port": 8000, "protocol": "tcp", "process": "python3" });
        assert_eq!(next(), json!({ "type": "sandbox.created", "state": "starting", "runtime": "process" }));
        assert_eq!(next(), json!({ "type": "sandbox.state", "state": "running", "exit_code": null }));
        assert_eq!(next(), port("port.opened"));
        std::fs::write(sandbox.workdir().join("close"), "").unwrap();
        assert_eq!(next(), port("port.closed"));
        std::fs::write(sandbox.workdir().join("exit"), "").unwrap();
        assert_eq!(next(), json!({ "type": "sandbox.state", "state": "exited", "exit_code": 3 }));
        sandbox.delete();
        assert_eq!(next(), json!({ "type": "sandbox.deleted" }));
    }
}

#[test]
fn a_flood_of_ports_with_a_hostile_name_is_told_in_pairs_and_in_ascii() {
    let daemon = Daemon::start();
    let mut events = daemon.events("", "");
    let mut raw = dial(daemon.api.address());
    raw.write_all(REQUEST).unwrap();
    read_head(&raw);
    let script = r"
import os, socket, time
with open('/proc/self/comm', 'w') as name: name.write('\x1b[2J\n\ndata:\u009b')
for _ in range(50): listeners = None; listeners = [socket.create_server(('127.0.0.1', 0)) for _ in range(100)]
last = socket.create_server(('127.0.0.1', 8000))
while not os.path.exists('exit'): time.sleep(0.01)";
    let (sandbox, mut open) = (daemon.create(json!({ "command": python(script) })), BTreeSet::new());
    for event in events.by_ref().take_while(|event| event["state"] != "exited") {
        match (event["type"].as_str().unwrap(), event["port"].as_u64()) {
            ("port.opened", Some(port)) => assert!(open.insert(port), "{event}"),
            ("port.closed", Some(port)) => assert!(open.remove(&port), "{event}"),
            _ => {}
        }
        if event["port"] == 8000 {
            assert!(event["process"].as_str().unwrap().contains("[2J"), "{event}");
            std::fs::write(sandbox.workdir().join("exit"), "").unwrap();
        }
    }
    assert_eq!(open, BTreeSet::new());
    for line in BufReader::new(raw).lines().map(Result::unwrap).take_while(|line| !line.contains("exited")) {
        assert!(line.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{line:?}");
        assert!(!line.starts_with("data:") || line.starts_with("data: {"), "{line:?}");
    }
}

#[test]
fn a_failed_start_and_an_expiry_end_in_deleted() {
    let daemon = Daemon::start();
    let mut events = daemon.events("", "");
    let cause = daemon.api.post(SANDBOXES, json!({ "command": ["true"], "workdir": "/no/such" }));
    assert_eq!(events.wait_for("sandbox.deleted")["error"], cause.json(400)["error"]);
    let sandbox = daemon.create(json!({ "runtime": "attach", "ttl_seconds": 1 }));
    assert_eq!(events.wait_for("sandbox.deleted")["sandbox"], sandbox.id);
}

#[test]
fn a_reader_can_choose_a_sandbox_and_come_back() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let mut events = daemon.events("?sandbox=b", "");
    let sandboxes = ["a", "b"].map(|id| daemon.create(json!({ "id": id })));
    assert_eq!(events.next().unwrap()["sandbox"], "b");
    let since = format!("Last-Event-ID: {}\r\n", events.last_id);
    drop(events);
    sandboxes.iter().for_each(|sandbox| sandbox.delete());

    let seen = |query, headers, count| {
        let brief = |event: Value| format!("{} {}", event["type"], event["sandbox"]).replace('"', "");
        Vec::from_iter(daemon.events(query, headers).take(count).map(brief))
    };
    assert_eq!(seen("", &since, 2), ["sandbox.deleted a", "sandbox.deleted b"]);
    assert_eq!(seen("?sandbox=a", "Last-Event-ID: 0\r\n", 2), ["sandbox.created a", "sandbox.deleted a"]);
    assert_eq!(seen("?sandbox=b", "Last-Event-ID: 7\r\n", 2), ["missed null", "sandbox.created b"]);

    daemon.api.with_header("Last-Event-ID", "x").get("/v1/events").error(400, "invalid_input");
    for query in ["sandbox=Upper", "sandbox=", "id=a", "sandbox=a&sandbox=b"] {
        daemon.api.get(&format!("/v1/events?{query}")).error(400, "invalid_input");
    }
}

#[test]
fn a_reader_that_stalls_holds_up_nobody_and_is_told_what_it_missed() {
    const SANDBOX_COUNT: usize = 4000;
    let daemon = Daemon::start();
    let (stalled, mut quick) = (daemon.events("", ""), daemon.events("", ""));
    // A failed start's event quotes this path, so these are enough to fill the socket and then the queue.
    let fields = json!({ "runtime": "attach", "vsock_uds": "/\u{202e}".repeat(400) });
    let mut total = 0;
    for _ in 0..SANDBOX_COUNT {
        daemon.api.post(SANDBOXES, fields.clone()).error(400, "invalid_input");
        assert_eq!(quick.nth(1).unwrap()["type"], "sandbox.deleted");
        total += 2;
    }
    let (mut counted, mut missed) = (0, 0);
    for event in stalled {
        missed += event["count"].as_u64().unwrap_or(0);
        counted += event["count"].as_u64().unwrap_or(1);
        if counted >= total {
            break;
        }
    }
    assert!(counted == total && missed > 0, "{counted} of {total}, {missed} missed");
}

#[test]
fn readers_are_bounded_and_one_that_leaves_frees_its_place() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let before = daemon.descriptors();
    for _ in 0..2 {
        let readers = Vec::from_iter((0..128).map(|_| {
            let mut reader = dial(daemon.api.address());
            reader.write_all(REQUEST).unwrap();
            assert!(read_head(&reader).starts_with("HTTP/1.1 200 "));
            // With nothing unread, its close is a FIN and no reset.
            reader.read_exact(&mut [0; b"3\r\n:\n\n\r\n".len()]).unwrap();
            reader
        }));
        daemon.api.get("/v1/events").error(429, "rate_limited");
        assert_eq!(daemon.metric(READERS), 128);
        drop(readers);
        // Sooner than a keep-alive could find out.
        let are_gone = || (daemon.metric(READERS) == 0).then_some(());
        crate::support::wait_for_within(std::time::Duration::from_secs(10), "they are gone", are_gone);
    }
    eventually("the descriptors are released", || daemon.descriptors() <= before);
    let answers =
        exchange(&daemon, &[b"GET /v1/health HTTP/1.1\r\nHost: localhost\r\n\r\n", REQUEST].concat());
    assert_eq!(answers.matches("HTTP/1.1 200 ").count(), 2, "{answers}");
}

/// It takes 45 s, which is longer than any other connection may be idle.
#[test]
fn a_quiet_stream_is_kept_alive() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let mut reader = dial(daemon.api.address());
    reader.write_all(REQUEST).unwrap();
    read_head(&reader);
    for _ in 0..4 {
        let mut chunk = [0; 8];
        reader.read_exact(&mut chunk).unwrap();
        assert_eq!(&chunk, b"3\r\n:\n\n\r\n");
    }
}

#[test]
fn a_daemon_that_stops_tells_its_last_events_and_ends_the_stream() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let mut reader = dial(daemon.api.address());
    reader.write_all(REQUEST).unwrap();
    read_head(&reader);
    sandbox.delete();
    assert!(daemon.stop(Signal::TERM).success());
    let text = std::io::read_to_string(reader).unwrap();
    assert!(text.contains("event: sandbox.deleted\n") && text.contains(&sandbox.id), "{text}");
    assert!(text.ends_with("\r\n0\r\n\r\n"), "{text}");
}

#[test]
fn a_denial_names_its_rule() {
    let rules = tempfile::tempdir().unwrap();
    std::fs::write(rules.path().join("deny.always"), "# operator\nalways.test\n").unwrap();
    let resolver = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let daemon = Daemon::with_command(|serve| {
        serve
            .arg("--rules-dir")
            .arg(rules.path())
            .env("RINGWAY_DNS", resolver.local_addr().unwrap().to_string());
    });
    let mut events = daemon.events("", "");
    let script = "
import contextlib, socket
for name in 'always.test.', 'a.own.test.', 'other.test.':
    with contextlib.suppress(OSError): socket.getaddrinfo(name, 80, socket.AF_INET)";
    let policy = json!({ "egress": [{ "action": "deny", "target": "*.own.test" }] });
    let sandbox = daemon.create(json!({ "command": python(script), "network_policy": policy }));
    for (name, rule) in
        [("always.test", "deny.always"), ("a.own.test", "*.own.test"), ("other.test", "default")]
    {
        let denial = details(events.wait_for("denial"), &sandbox.id);
        assert!(denial["name"] == name && denial["rule"].to_string().contains(rule), "{denial}");
    }
    assert!(daemon.metric("ringway_denials_total") >= 3);
    resolver.set_nonblocking(true).unwrap();
    resolver.recv(&mut [0]).expect_err("nothing was sent upstream");
}
