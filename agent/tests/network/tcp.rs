//! Outbound TCP: `connect` tells the truth, and each one asks the host once.

use std::io::ErrorKind::{ConnectionRefused, HostUnreachable};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use socket2::{Domain, Socket, Type};

use crate::rig::*;

fn socket_at(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).and_then(|()| socket.bind(&address.into())).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn dial_from(from: SocketAddr, to: SocketAddr) -> TcpStream {
    let socket = socket_at(from);
    socket.connect_timeout(&to.into(), PATIENCE).unwrap();
    socket.into()
}

/// Sends the SYN, and does not wait.
fn start_dial(to: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None).unwrap();
    assert_eq!(
        socket.connect(&to.into()).err().map_or(libc::EINPROGRESS, |it| it.raw_os_error().unwrap()),
        libc::EINPROGRESS
    );
    socket.set_nonblocking(false).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).unwrap();
    socket.into()
}

/// Does `body` while the agent is stopped.
fn meanwhile<T>(rig: &Rig, body: impl FnOnce() -> T) -> T {
    let agent = Pid::from_child(&rig.agent);
    kill_process(agent, Signal::STOP).unwrap();
    let states = format!("cut -d ' ' -f 3 /proc/{}/task/*/stat | sort -u", rig.agent.id());
    eventually("the agent has stopped", || sh(&states) == "T\n");
    let result = body();
    kill_process(agent, Signal::CONT).unwrap();
    result
}

#[test]
fn connect_tells_the_truth_and_no_listener_of_the_guest_answers_for_the_world() {
    isolated(|| {
        let rig = Rig::new();
        let (origin, own) = (rig.origin(80), listen(at("::", 80)));
        for family in 0..2 {
            let to = at(ORIGINS[family], 80);
            assert_joined(&dial(to).unwrap(), &origin);
            assert_joined(&dial_from(at(["0.0.0.0", "::"][family], 0), to), &origin);
            assert_joined(&dial_from(at(LOOPBACK[family], 0), to), &origin);
            assert_eq!(refusal(at(ORIGINS[family], 81)), ConnectionRefused);
            assert_eq!(refusal(at(DENIED[family], 80)), ConnectionRefused);
            // The reset behind the ICMP error may be the first to count.
            assert!((0..10).any(|_| refusal(at(NOWHERE[family], 80)) == HostUnreachable));
        }
        assert_joined(&dial(at("::ffff:192.0.2.10", 80)).unwrap(), &origin);
        assert_eq!(refusal(at("::ffff:192.0.2.11", 80)), ConnectionRefused);
        [&origin, &own].into_iter().for_each(assert_no_caller);

        for address in OWN.into_iter().chain(LOOPBACK) {
            assert_joined(&dial(at(address, 80)).unwrap(), &own);
            assert_eq!(refusal(at(address, 81)), ConnectionRefused);
        }
    });
}

#[test]
fn the_same_ports_can_be_used_again_whoever_closed_first() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        for (family, round) in (0..2).flat_map(|family| (0..6).map(move |round| (family, round))) {
            let client = dial_from(at(OWN[family], 5000), at(ORIGINS[family], 80));
            let server = assert_joined(&client, &origin);
            let (first, mut second) = if round % 2 == 0 { (client, server) } else { (server, client) };
            drop(first);
            assert_eq!(second.read(&mut [0]).unwrap(), 0);
            drop(second);
            eventually("both ends are closed", || {
                sh("ss -Htn exclude time-wait exclude listening").is_empty()
            });
        }
    });
}

#[test]
fn a_repeated_syn_makes_no_second_connection() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        let client = meanwhile(&rig, || {
            let client = start_dial(at(ORIGINS[0], 80));
            eventually("the SYN is repeated", || sh("ss -Htni state syn-sent").contains("retrans:"));
            client
        });
        assert_joined(&client, &origin);
        assert_joined(&dial(at(ORIGINS[0], 80)).unwrap(), &origin);
        assert_eq!(rig.counters().outbound_total, 2);
    });
}

#[test]
fn the_hosts_connection_is_given_up_when_the_app_has_gone() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        meanwhile(&rig, || drop(start_dial(at(ORIGINS[0], 80))));
        let error = origin.accept().unwrap().0.read(&mut [0]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    });
}

#[test]
fn data_in_a_fast_open_syn_arrives_once() {
    isolated(|| {
        let rig = Rig::new();
        let (origin, data) = (rig.origin(80), Vec::from_iter((0..3000).map(|index| index as u8)));
        // A client, which sends data without a cookie.
        sh("echo 5 > /proc/sys/net/ipv4/tcp_fastopen");
        let (client, mut got) = (socket_at(at("0.0.0.0", 0)), Vec::new());
        let sent = client.send_to_with_flags(&data, &at(ORIGINS[0], 80).into(), libc::MSG_FASTOPEN).unwrap();
        drop(client);
        origin.accept().unwrap().0.read_to_end(&mut got).unwrap();
        assert!(sent > 0 && got == data[..sent], "{sent} were sent, and {} came", got.len());
    });
}

#[test]
fn a_burst_of_connects_all_get_their_own_answers() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        let to = |index: usize| at([ORIGINS, DENIED][index / 2 % 2][index % 2], 80);
        let clients = meanwhile(&rig, || Vec::from_iter((0..3000).map(|index| start_dial(to(index)))));
        for _ in 0..clients.len() / 2 {
            let mut server = origin.accept().unwrap().0;
            server
                .write_all(&[u8::from(server.local_addr().unwrap().ip().to_canonical().is_ipv6())])
                .unwrap();
        }
        for (index, mut client) in clients.into_iter().enumerate() {
            let mut byte = [9];
            let got =
                client.read_exact(&mut byte).map(|()| usize::from(byte[0])).map_err(|error| error.kind());
            assert_eq!(got, [Ok(index % 2), Err(ConnectionRefused)][index / 2 % 2], "{index}");
        }
        assert_no_caller(&origin);
    });
}

#[test]
fn out_of_descriptors_a_connect_fails_and_a_host_port_waits() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        rig.grant(&[80]);
        let limit = |limit| prlimit(Some(Pid::from_child(&rig.agent)), Resource::Nofile, limit).unwrap();
        let before = limit(Rlimit { current: Some(3), ..rustix::process::getrlimit(Resource::Nofile) });
        let waiting = dial(at(LOOPBACK[0], 80)).unwrap();
        assert_eq!(refusal(at(ORIGINS[0], 80)), ConnectionRefused);
        // The host had dialled.
        origin.accept().unwrap();
        limit(before);
        assert_joined(&waiting, &origin);
        assert_joined(&dial(at(ORIGINS[0], 80)).unwrap(), &origin);
    });
}

#[test]
fn without_a_session_everything_fails_at_once() {
    isolated(|| {
        let rig = Rig::new();
        rig.grant(&[80]);
        block_on(rig.guest.remove());
        assert_eq!(refusal(at(ORIGINS[0], 80)), ConnectionRefused);
        let socket = udp(at("::", 0));
        socket.connect(at(ORIGINS[1], 53)).and_then(|()| socket.send(b"?")).unwrap();
        assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ConnectionRefused);
        // The port is kept for the next session.
        let error = dial(at(LOOPBACK[0], 80)).and_then(|mut socket| socket.read(&mut [0])).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    });
}

#[test]
fn the_engine_has_no_timer_while_a_connection_is_idle() {
    isolated(|| {
        let rig = Rig::new();
        let (origin, client) = (rig.origin(80), dial(at(ORIGINS[0], 80)).unwrap());
        let _server = assert_joined(&client, &origin);
        let id = rig.agent.id();
        let switches = || sh(&format!("grep -h ctxt $(grep -l ringway-engine /proc/{id}/task/*/status)"));
        eventually("it sleeps for longer than any of its timers", || {
            let before = switches();
            std::thread::sleep(Duration::from_millis(1500));
            switches() == before
        });
    });
}

#[test]
fn every_unicast_address_is_the_hosts_to_decide() {
    isolated(|| {
        let rig = Rig::new();
        let (origin, own) = (rig.origin(80), listen(at("::", 80)));
        for host in ["0.1.2.3", "192.0.0.1", "223.255.255.255", "240.0.0.1", "255.255.255.254", "fec0::1"] {
            assert_eq!(refusal(at(host, 80)), ConnectionRefused, "{host}");
        }
        assert_eq!(ORIGINS.map(|host| refusal(at(host, 0))), [ConnectionRefused; 2]);
        assert_joined(&dial(at(CLASS_E, 80)).unwrap(), &origin);
        assert_no_caller(&own);
    });
}

#[test]
fn a_silent_address_is_dialled_for_just_as_long_as_the_app_waits() {
    isolated(|| {
        let rig = Rig::new();
        let origin = rig.origin(80);
        let silence = "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; };
                            add rule inet t c tcp dport 80 drop'";
        rig.on_host(|| sh(silence));
        let patient = start_dial(at(ORIGINS[0], 80));
        let hasty = Vec::from_iter((0..50).map(|_| start_dial(at(ORIGINS[1], 80))));
        eventually("the host dials for each", || rig.counters().outbound_open == 51);
        drop(hasty);
        eventually("the host dials for one", || rig.counters().outbound_open == 1);
        rig.on_host(|| sh("nft delete table inet t"));
        assert_joined(&patient, &origin);
        assert_eq!(rig.counters().outbound_total, 51);
    });
}
