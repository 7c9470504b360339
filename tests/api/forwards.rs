//! Forwards, from a client on the host to an app in a sandbox.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};

use serde_json::json;

use crate::support::{Daemon, ECHO_PORT, ECHO_SERVER, assert_echoes, dial, eventually, free_port, python};
use crate::{SANDBOXES, assert_empty};

#[test]
fn a_forward_is_made_listed_and_closed() {
    let daemon = Daemon::start();
    let (sandbox, port) = (daemon.echo_server(), free_port());
    let path = format!("{}/forward", sandbox.path);
    let request = json!({ "guest_port": ECHO_PORT, "host_port": port, "protocol": "tcp", "auth": false });
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    let forward = json!({ "host": address, "guest_port": ECHO_PORT });

    for _ in 0..3 {
        assert_eq!(daemon.api.post(&path, request.clone()).json(200), forward);
        daemon.api.post(&path, request.clone()).error(409, "conflict");
        assert_eq!(daemon.api.get(&path).json(200), json!([forward]));
        let client = dial(address);
        assert_echoes(&client, b"before");

        assert_eq!(daemon.api.delete(&format!("{path}/{port}")).json(200)["status"], "closed");
        TcpListener::bind(address).expect("the port is free");
        assert_echoes(&client, b"after");
        assert_eq!(daemon.api.get(&path).json(200), json!([]));
        daemon.api.delete(&format!("{path}/{port}")).error(404, "not_found");
    }
    daemon.api.delete(&format!("{path}/http")).error(400, "invalid_input");
}

#[test]
fn a_bad_port_is_named() {
    let daemon = Daemon::start();
    let path = format!("{}/forward", daemon.create(json!({ "command": ["sleep", "600"] })).path);
    for port in [json!(0), json!(65536), json!(-1), json!(1.5), json!("80")] {
        let cause = daemon.api.post(&path, json!({ "guest_port": port })).error(400, "invalid_input");
        assert!(cause.contains("guest_port") && cause.contains("1 to 65535"), "{cause}");
    }
    for (body, field) in [
        (json!({}), "guest_port"),
        (json!({ "guest_port": null }), "guest_port"),
        (json!({ "guest_port": 80, "hostport": 80 }), "hostport"),
    ] {
        assert!(daemon.api.post(&path, body).error(400, "invalid_input").contains(field));
    }
}

#[test]
fn ports_are_forwarded_from_the_start_and_count_towards_the_cap() {
    let daemon = Daemon::with_flags(&["--max-forwards", "2"]);
    daemon
        .api
        .post(SANDBOXES, json!({ "command": ["true"], "ports": [1, 2, 3] }))
        .error(429, "too_many_streams");
    let sandbox = daemon.create(json!({ "command": python(ECHO_SERVER), "ports": [ECHO_PORT] }));
    sandbox.wait_for_port(ECHO_PORT);
    assert_echoes(&dial(sandbox.created["forwards"][0]["host"].as_str().unwrap().parse().unwrap()), b"early");

    let (path, second) = (format!("{}/forward", sandbox.path), sandbox.forward(80));
    daemon.api.post(&path, json!({ "guest_port": 81 })).error(429, "too_many_streams");
    daemon.api.delete(&format!("{path}/{}", second.port())).json(200);
    sandbox.forward(81);
}

#[test]
fn delete_returns_after_everything_is_gone() {
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let address = sandbox.forward(ECHO_PORT);
    let mut client = dial(address);
    assert_echoes(&client, b"ping");

    sandbox.delete();
    client.set_nonblocking(true).unwrap();
    assert_eq!(client.read(&mut [0]).map_err(|error| error.kind()), Err(std::io::ErrorKind::ConnectionReset));
    TcpListener::bind(address).expect("the port is free");
    assert_empty(&daemon);
}

#[test]
fn metrics_count_bytes_and_outlive_the_sandbox() {
    const BYTES: usize = 4 << 20;
    let daemon = Daemon::start();
    let sandbox = daemon.echo_server();
    let client = dial(sandbox.forward(ECHO_PORT));
    let (sent, mut received) = (Vec::from_iter((0..BYTES).map(|index| (index % 251) as u8)), vec![0; BYTES]);
    std::thread::scope(|scope| {
        scope.spawn(|| (&client).write_all(&sent).unwrap());
        (&client).read_exact(&mut received).unwrap();
    });
    assert!(sent == received);

    let totals = || {
        let total = |name| daemon.metric(&format!("ringway_{name}_total"));
        (total("connections_opened"), total("received_bytes"), total("direct_bytes") + total("spilled_bytes"))
    };
    let gauges = || (daemon.metric("ringway_connections_open"), daemon.metric("ringway_forwards"));
    assert_eq!((totals(), gauges()), ((1, BYTES as u64, BYTES as u64), (1, 1)));
    sandbox.delete();
    assert_eq!((totals(), gauges()), ((1, BYTES as u64, BYTES as u64), (0, 0)));
}

#[test]
fn descriptors_return_after_many_connections() {
    let daemon = Daemon::start();
    let address = daemon.echo_server().forward(ECHO_PORT);
    let before = daemon.descriptors();
    for _ in 0..3 {
        let clients = Vec::from_iter((0..100).map(|_| dial(address)));
        clients.iter().for_each(|client| assert_echoes(client, b"ping"));
        assert_eq!(daemon.metric("ringway_connections_open"), 100);
        drop(clients);
        eventually("the descriptors are released", || daemon.descriptors() <= before);
        eventually("no connection is open", || daemon.metric("ringway_connections_open") == 0);
    }
}
