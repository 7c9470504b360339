//! UDP forwards.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use serde_json::json;

use crate::support::{
    Daemon, Sandbox, UDP_ECHO_PORT, assert_echoes_datagram, eventually, python, receive_datagram, udp_client,
    udp_echo_server, wait_for_within,
};

const MAX_DATAGRAM_BYTES: usize = 65_507;
const MAX_SESSIONS: u64 = 1024;
const SESSIONS: &str = "ringway_udp_sessions";

fn echo_on(daemon: &Daemon, address: &str) -> (Sandbox, SocketAddr) {
    let sandbox = daemon.create(json!({ "command": python(&udp_echo_server(address)) }));
    sandbox.wait_for_output("ready");
    let host = sandbox.forward_with(json!({ "guest_port": UDP_ECHO_PORT, "protocol": "udp" }));
    (sandbox, host)
}

/// The port from which the app hears this client.
fn port_in_guest(client: &UdpSocket) -> Vec<u8> {
    client.send(b"who").unwrap();
    receive_datagram(client)
}

#[test]
fn every_size_stays_whole() {
    let daemon = Daemon::start();
    let client = udp_client(echo_on(&daemon, "127.0.0.1").1);
    let bytes = Vec::from_iter((0..MAX_DATAGRAM_BYTES).map(|index| (index % 251) as u8));
    // All the small ones, a stride through the rest, and both sides of each edge of a length, buffer or frame.
    let edges = (1..16).flat_map(|pages| pages * 4096 - 64..pages * 4096 + 4);
    let large = (1600..MAX_DATAGRAM_BYTES).step_by(97).chain(MAX_DATAGRAM_BYTES - 64..=MAX_DATAGRAM_BYTES);
    let sizes = Vec::from_iter((0..1600).chain(edges).chain(large));
    sizes.iter().for_each(|&size| assert_echoes_datagram(&client, &bytes[..size]));
    assert_eq!(daemon.metric("ringway_datagrams_total"), 2 * sizes.len() as u64);
    assert_eq!((daemon.metric(SESSIONS), daemon.metric("ringway_datagrams_dropped_total")), (1, 0));
}

#[test]
fn each_client_has_a_session_and_gets_its_own_answers() {
    let daemon = Daemon::start();
    let (sandbox, first) = echo_on(&daemon, "127.0.0.1");
    let second = sandbox.forward_with(json!({ "guest_port": UDP_ECHO_PORT, "protocol": "udp" }));
    let clients = Vec::from_iter([first, second].repeat(20).into_iter().map(udp_client));
    for round in 0..3 {
        let message = |index| format!("round {round} of client {index}").into_bytes();
        clients.iter().enumerate().for_each(|(index, client)| _ = client.send(&message(index)).unwrap());
        for (index, client) in clients.iter().enumerate().rev() {
            assert_eq!(receive_datagram(client), message(index));
        }
    }
    let ports = Vec::from_iter(clients.iter().map(port_in_guest));
    assert_eq!(BTreeSet::from_iter(&ports).len(), clients.len());
    assert_eq!(Vec::from_iter(clients.iter().map(port_in_guest)), ports);

    // One socket that uses both forwards hears each answer from the one that it asked.
    for host in [second, first] {
        clients[0].connect(host).unwrap();
        assert_echoes_datagram(&clients[0], host.to_string().as_bytes());
    }
}

#[test]
fn a_burst_longer_than_a_turn_or_a_window_keeps_its_order() {
    let daemon = Daemon::start();
    let (_sandbox, host) = echo_on(&daemon, "127.0.0.1");
    // Each fits a socket's default buffer.
    for (count, size) in [(200, 0), (200, 1), (80, 1400), (3, MAX_DATAGRAM_BYTES)].repeat(3) {
        let client = udp_client(host);
        (0..count).for_each(|index| _ = client.send(&vec![index; size]).unwrap());
        (0..count)
            .for_each(|index| assert!(receive_datagram(&client) == vec![index; size], "{index} of {size}"));
    }
}

#[test]
fn an_app_on_ipv6_loopback_alone_gets_even_the_first_datagram() {
    let daemon = Daemon::start();
    let host = echo_on(&daemon, "::1").1;
    for size in [0, 5, MAX_DATAGRAM_BYTES] {
        let client = udp_client(host);
        (0..2).for_each(|_| assert_echoes_datagram(&client, &vec![7; size]));
    }
}

#[test]
fn a_client_that_came_before_the_app_is_not_left_dead() {
    for address in ["127.0.0.1", "::1"] {
        let daemon = Daemon::start();
        let wait = "import os, time\nwhile not os.path.exists('go'): time.sleep(0.01)";
        let sandbox =
            daemon.create(json!({ "command": python(&(wait.to_owned() + &udp_echo_server(address))) }));
        let client =
            udp_client(sandbox.forward_with(json!({ "guest_port": UDP_ECHO_PORT, "protocol": "udp" })));
        client.send(b"early").unwrap();
        std::fs::write(sandbox.workdir().join("go"), "").unwrap();
        sandbox.wait_for_output("ready");
        client.send(b"late").unwrap();
        while receive_datagram(&client) != b"late" {}
    }
}

#[test]
fn sessions_are_bounded_and_one_that_was_pushed_out_comes_back() {
    let daemon = Daemon::start();
    let (sandbox, host) = echo_on(&daemon, "127.0.0.1");
    let (idle, busy) = (udp_client(host), udp_client(host));
    assert_echoes_datagram(&idle, b"first");
    let busy_port = port_in_guest(&busy);
    for index in 0..MAX_SESSIONS + 100 {
        // Each has an address of its own, so that none takes the session of one that has closed.
        let client = UdpSocket::bind(format!("127.1.{}.{}:0", index / 200, 1 + index % 200)).unwrap();
        client.connect(host).unwrap();
        client.set_read_timeout(busy.read_timeout().unwrap()).unwrap();
        assert_echoes_datagram(&client, b"crowd");
        if index % 100 == 0 {
            assert_eq!(port_in_guest(&busy), busy_port);
        }
    }
    assert_eq!(daemon.metric(SESSIONS), MAX_SESSIONS);
    assert_echoes_datagram(&idle, b"again");
    sandbox.delete();
    assert_eq!(daemon.metric(SESSIONS), 0);
    UdpSocket::bind(host).expect("the port is free");
}

/// It takes a minute.
#[test]
fn an_idle_session_expires_and_comes_back() {
    let daemon = Daemon::start();
    let client = udp_client(echo_on(&daemon, "127.0.0.1").1);
    assert_echoes_datagram(&client, b"before");
    assert_eq!(daemon.metric(SESSIONS), 1);
    wait_for_within(Duration::from_secs(120), "it expires", || (daemon.metric(SESSIONS) == 0).then_some(()));
    assert_echoes_datagram(&client, b"after");
}

#[test]
fn tcp_and_udp_share_a_host_port() {
    let daemon = Daemon::start();
    let (sandbox, host) = std::iter::repeat_with(|| echo_on(&daemon, "127.0.0.1"))
        .find(|(_, host)| TcpListener::bind(host).is_ok())
        .unwrap();
    let path = format!("{}/forward", sandbox.path);
    let udp = json!({ "host": host, "guest_port": UDP_ECHO_PORT, "protocol": "udp" });
    let tcp = json!({ "host": host, "guest_port": 80 });
    let open_udp = json!({ "guest_port": UDP_ECHO_PORT, "host_port": host.port(), "protocol": "udp" });
    let close = |query: &str| daemon.api.delete(&format!("{path}/{}{query}", host.port()));

    daemon.api.post(&path, open_udp.clone()).error(409, "conflict");
    close("?protocol=tcp").error(404, "not_found");
    assert_eq!(daemon.api.post(&path, json!({ "guest_port": 80, "host_port": host.port() })).json(200), tcp);
    assert_eq!(daemon.api.get(&path).json(200), json!([udp, tcp]));
    close("?protocol=sctp").error(400, "invalid_input");

    let client = udp_client(host);
    for _ in 0..3 {
        assert_echoes_datagram(&client, b"ping");
        assert_eq!(close("?protocol=udp").json(200)["protocol"], "udp");
        assert_eq!(daemon.api.get(&path).json(200), json!([tcp]));
        assert_eq!(daemon.api.post(&path, open_udp.clone()).json(200), udp);
    }
    assert_eq!(close("").json(200), json!({ "status": "closed", "host": host, "guest_port": 80 }));
    assert_echoes_datagram(&client, b"still");
    assert_eq!(close("").json(200)["protocol"], "udp");
    close("").error(404, "not_found");
    UdpSocket::bind(host).expect("the port is free");
    eventually("its sessions are gone", || daemon.metric(SESSIONS) == 0);
}
