//! The agent's listeners for host ports.

use std::io::ErrorKind::{AddrInUse, ConnectionRefused};
use std::io::Read;
use std::net::TcpListener;

use crate::rig::*;

#[test]
fn a_port_answers_just_while_it_is_granted_and_needs_no_egress() {
    isolated(|| {
        let rig = Rig::with("exec $AGENT");
        let service = rig.origin(80);
        for _ in 0..20 {
            assert!(rig.grant(&[80, 81]).is_empty());
            LOOPBACK.iter().for_each(|host| _ = assert_joined(&dial(at(host, 80)).unwrap(), &service));
            assert!(rig.grant(&[81]).is_empty());
            assert_eq!(LOOPBACK.map(|host| refusal(at(host, 80))), [ConnectionRefused; 2]);
        }
        let app = listen(at(LOOPBACK[0], 80));
        assert_joined(&rig.client(80), &app);
    });
}

#[test]
fn a_busy_port_stays_the_apps_until_the_next_list() {
    isolated(|| {
        let rig = Rig::new();
        let (service, app) = (rig.origin(80), listen(at(LOOPBACK[1], 80)));
        assert_eq!(rig.grant(&[80, 81]), [80]);
        assert_eq!(refusal(at(LOOPBACK[0], 80)), ConnectionRefused);
        assert_joined(&dial(at(LOOPBACK[1], 80)).unwrap(), &app);
        drop(app);
        assert!(rig.grant(&[80, 81]).is_empty());
        assert_joined(&dial(at(LOOPBACK[1], 80)).unwrap(), &service);
    });
}

#[test]
fn nothing_inbound_sees_or_reaches_the_agents_listeners() {
    isolated(|| {
        let rig = Rig::new();
        let (service, _app) = (rig.origin(80), listen(at(LOOPBACK[0], 90)));
        rig.grant(&[80]);
        let ports = block_on(rig.guest.scan_ports()).unwrap();
        assert_eq!(Vec::from_iter(ports.iter().map(|port| port.port)), [90]);
        for port in [4, 80] {
            assert!(rig.resets_a_client(port), "{port}");
        }
        assert_no_caller(&service);
        // Nor does the transparent listener serve a connection for which the host was not asked.
        for host in OWN {
            assert!(dial(at(host, 4)).and_then(|mut socket| socket.read(&mut [0])).is_err());
        }
    });
}

#[test]
fn an_app_cannot_take_a_granted_port_but_may_have_its_number_for_udp() {
    isolated(|| {
        let rig = Rig::new();
        let service = rig.origin(80);
        rig.grant(&[80]);
        for host in LOOPBACK.into_iter().chain(["0.0.0.0", "::"]) {
            assert_eq!(TcpListener::bind(at(host, 80)).unwrap_err().kind(), AddrInUse, "{host}");
        }
        let _datagrams = udp(at("::", 80));
        assert_joined(&dial(at(LOOPBACK[0], 80)).unwrap(), &service);
    });
}
