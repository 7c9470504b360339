//! Outbound UDP, and port 53.

use std::io::ErrorKind::ConnectionRefused;
use std::io::{Read, Write};
use std::net::UdpSocket;

use crate::rig::*;

/// For the address of `a.test`, which the policy denies.
const QUERY: &[u8] = b"\x12\x34\x01\x00\0\x01\0\0\0\0\0\0\x01a\x04test\0\0\x01\0\x01";

fn is_no_such_name(answer: &[u8]) -> bool {
    answer[..2] == QUERY[..2] && answer[3] & 15 == 3
}

fn connected(host: &str, port: u16) -> UdpSocket {
    let socket = udp(at("::", 0));
    socket.connect(at(host, port)).unwrap();
    socket
}

#[test]
fn every_legal_size_passes_both_ways_and_replies_come_from_the_address_that_was_named() {
    isolated(|| {
        let rig = Rig::new();
        let (own, mut buffer) = (udp(at("::", 7)), vec![0; 1 << 16]);
        for (family, largest) in [(0, 65_507), (1, 65_527)] {
            let to = at(ORIGINS[family], 7);
            let (origin, app) = (rig.on_host(|| udp(to)), udp(at(["0.0.0.0", "::"][family], 0)));
            for size in [0, 1, 1473, 32_768, 65_488, 65_489, largest] {
                let data = Vec::from_iter((0..size).map(|index| (index % 251) as u8));
                app.send_to(&data, to).unwrap();
                let (bytes, host) = origin.recv_from(&mut buffer).unwrap();
                assert!(buffer[..bytes] == data, "{size} to {to}");
                origin.send_to(&data, host).unwrap();
                buffer.fill(0);
                assert_eq!(app.recv_from(&mut buffer).unwrap(), (size, to));
                assert!(buffer[..size] == data, "{size} from {to}");
            }
        }
        for address in OWN {
            connected(address, 7).send(b"own").unwrap();
            assert_eq!(own.recv(&mut buffer).unwrap(), 3);
        }
    });
}

#[test]
fn a_connected_socket_learns_of_each_refusal() {
    isolated(|| {
        let _rig = Rig::new();
        let agents = OWN.map(|host| (host, 4));
        for (host, port) in
            DENIED.into_iter().chain(ORIGINS).chain(NOWHERE).map(|host| (host, 7)).chain(agents)
        {
            let socket = connected(host, port);
            for _ in 0..2 {
                socket.send(b"?").unwrap();
                assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ConnectionRefused, "{host}");
            }
        }
    });
}

#[test]
fn the_hosts_resolver_answers_at_any_address() {
    isolated(|| {
        let _rig = Rig::new();
        for host in [["127.0.0.53", "192.0.0.1"], LOOPBACK, OWN, DENIED].concat() {
            let (socket, mut answer) = (connected(host, 53), [0; 512]);
            socket.send(QUERY).and_then(|_| socket.recv(&mut answer)).unwrap();
            assert!(is_no_such_name(&answer), "UDP to {host}");

            let mut stream = dial(at(host, 53)).unwrap();
            stream.write_all(&[&[0, QUERY.len() as u8], QUERY].concat()).unwrap();
            stream.read_exact(&mut answer[..14]).unwrap();
            assert!(is_no_such_name(&answer[2..]), "TCP to {host}");
        }
    });
}

#[test]
fn an_app_can_have_port_53_and_still_ask_the_host() {
    isolated(|| {
        let rig = Rig::new();
        let _earlier = LOOPBACK.map(|host| dial(at(host, 53)).unwrap());
        let (listener, server, mut buffer) = (listen(at("::", 53)), udp(at("::", 53)), [0; 512]);
        for host in [LOOPBACK, OWN].concat() {
            assert_joined(&dial(at(host, 53)).unwrap(), &listener);
            connected(host, 53).send(b"app").unwrap();
            assert_eq!(server.recv(&mut buffer).unwrap(), 3);
        }
        assert_joined(&rig.client(53), &listener);
        server.send_to(QUERY, at(DENIED[1], 53)).and_then(|_| server.recv(&mut buffer)).unwrap();
        assert!(is_no_such_name(&buffer));
    });
}

#[test]
fn a_forward_to_port_53_never_leads_to_the_hosts_resolver() {
    isolated(|| {
        let rig = Rig::new();
        assert!(rig.resets_a_client(53));

        let (forward, client) = rig.on_host(|| (udp(at(LOOPBACK[0], 0)), udp(at(LOOPBACK[0], 0))));
        client.connect(forward.local_addr().unwrap()).unwrap();
        block_on(rig.guest.forward_udp(forward, 53)).unwrap();
        for host in LOOPBACK {
            let (app, mut buffer) = (udp(at(host, 53)), [0; 512]);
            client.send(b"?").unwrap();
            let (_, agent) = app.recv_from(&mut buffer).unwrap();
            app.send_to(b"app", agent).unwrap();
            assert_eq!(client.recv(&mut buffer).unwrap(), 3);
            // The flow outlives the app. It ends only if the guest's kernel refuses it.
            drop(app);
            client.send(QUERY).unwrap();
            eventually("the flow is refused", || rig.counters().flows == 0);
        }
    });
}

#[test]
fn a_burst_from_many_sockets_is_answered_to_each_in_order() {
    isolated(|| {
        let rig = Rig::new();
        let origins = rig.on_host(|| ORIGINS.map(|host| udp(at(host, 7))));
        let apps = Vec::from_iter((0..20).map(|index| connected(ORIGINS[index % 2], 7)));
        for round in 0..10 {
            (0..).zip(&apps).for_each(|(index, app)| _ = app.send(&[index, round]).unwrap());
        }
        let mut buffer = [0; 2];
        for origin in origins.iter().cycle().take(200) {
            let (_, host) = origin.recv_from(&mut buffer).unwrap();
            origin.send_to(&buffer, host).unwrap();
        }
        for ((index, app), round) in (0..).zip(&apps).flat_map(|app| (0..10).map(move |round| (app, round))) {
            assert_eq!((app.recv(&mut buffer).unwrap(), buffer), (2, [index, round]));
        }
    });
}

#[test]
fn multicast_and_broadcast_stay_in_the_guest() {
    isolated(|| {
        let rig = Rig::new();
        let (app, sender) = (udp(at("0.0.0.0", 7)), udp(at("0.0.0.0", 0)));
        app.join_multicast_v4(&[239, 1, 1, 1].into(), &[0; 4].into()).unwrap();
        sender.set_broadcast(true).unwrap();
        for host in ["239.1.1.1", "255.255.255.255"] {
            sender.send_to(b"all", at(host, 7)).unwrap();
            assert_eq!(app.recv(&mut [0; 8]).unwrap(), 3, "{host}");
        }
        assert_eq!(rig.counters().datagrams_total, 0);
    });
}
