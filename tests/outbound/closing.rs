//! FIN and RST, from each end and in each state of the inspection.

use std::io::Write;
use std::net::{Shutdown, TcpStream};

use crate::rig::{Rig, assert_passes, reset, rest};
use crate::support::eventually;

/// Runs `check` with each end first, on a connection that is undecided, raw, and inside an HTTP exchange.
fn in_each_state(check: impl Fn(TcpStream, TcpStream)) {
    let rig = Rig::start();
    let baseline = rig.daemon.descriptors();
    let head = format!("PUT / HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nContent-Length: 99\r\n\r\n", rig.port);
    for start in ["", "GET ", "\0", &head] {
        for is_clients in [true, false] {
            let (client, server) = rig.connect();
            assert_passes(&client, start, &server);
            if is_clients { check(client, server) } else { check(server, client) }
        }
    }
    rig.wait_for_open(0);
    eventually("the descriptors are back", || rig.daemon.descriptors() <= baseline);
}

#[test]
fn half_a_close_leaves_the_other_direction_open() {
    in_each_state(|mut first, second| {
        first.write_all(b"last").unwrap();
        first.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rest(&second), ("last".into(), false));
        assert_passes(&second, "reply", &first);
        drop(second);
        assert_eq!(rest(&first), (String::new(), false));
    });
}

#[test]
fn a_reset_arrives_as_a_reset_behind_its_bytes() {
    in_each_state(|mut first, second| {
        first.write_all(b"last").unwrap();
        reset(first);
        assert_eq!(rest(&second), ("last".into(), true));
    });
}

#[test]
fn the_clients_fin_waits_behind_what_was_held() {
    let rig = Rig::start();
    let (mut client, server) = rig.connect();
    client.write_all(b"GET / HTTP/1.1\r\nHost: cut sh").unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rest(&server), ("GET / HTTP/1.1\r\nHost: cut sh".into(), false));
    drop(server);

    let request = format!("GET / HTTP/1.1\r\nHost: 127.0.0.1:{}\r\n", rig.port);
    let upgrade = format!("{request}Upgrade: a\r\n\r\nGET / HTTP/1.1\r\n");
    for answer in ["HTTP/1.1 204 None\r\n\r\n", ""] {
        let (mut client, mut server) = rig.connect();
        assert_passes(&client, &upgrade, &server);
        client.write_all(b"Host: held\r\n\r\n").unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        server.write_all(answer.as_bytes()).unwrap();
        server.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rest(&server), (format!("Host: 127.0.0.1:{}\r\n\r\n", rig.port), false));
        assert_eq!(rest(&client), (answer.into(), false));
    }
    rig.wait_for_open(0);
}

#[test]
fn a_port_with_no_service_closes_at_once() {
    let Rig { daemon: _daemon, guest, service, port } = Rig::start();
    drop(service);
    if let Ok(client) = guest.dial("127.0.0.1", port) {
        assert_eq!(rest(&client), (String::new(), true));
    }
}

#[test]
fn deleting_the_sandbox_resets_its_connections() {
    let rig = Rig::start();
    let (client, server) = rig.connect();
    assert_passes(&client, "hello", &server);
    rig.guest.sandbox.delete();
    assert_eq!(rest(&server), (String::new(), true));
}
