//! The caps on connections and streams.

use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::dialler::{Guest, assert_passes, listen};
use crate::http2;
use crate::rig::{
    HTTP_PORT, Rig, assert_envelope, assert_refuses, assert_shed, echoing, get, pattern, read_body,
    read_status, request, route, send, try_echoing,
};
use crate::support::{
    Daemon, ECHO_PORT, PATIENCE, accept, assert_echoes, assert_echoes_datagram, dial, eventually, udp_client,
};

const ROUNDS: u64 = 3;

#[test]
fn every_way_into_a_sandbox_counts_against_its_cap_and_is_refused_in_its_own_protocol() {
    const FLAG: &str = "--max-sandbox-connections";
    let (rig, start) = (Rig::with_flags(&[FLAG, "4"]), Instant::now());
    let gate = rig.busy.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let knock = || {
        let (mut stream, token) = (dial(gate), rig.busy.created["token"].as_str().unwrap());
        send(&mut stream, &format!("CONNECT a:1 HTTP/1.1\r\nProxy-Authorization: Bearer {token}\r\n\r\n"));
        stream
    };
    let (baseline, page, later) = (rig.daemon.descriptors(), route("busy", ""), route("busy", "later/9"));
    for round in 1..=ROUNDS {
        // Strangers at the gate use up nothing of the sandbox's.
        let strangers = [(); 8].map(|()| dial(gate));
        let (forwarded, mut gated, mut visitor) = (echoing(rig.to_busy), knock(), rig.tls());
        assert_eq!(read_status(&mut gated).0, 200);
        send(&mut visitor, &request(&later, 1));
        assert_eq!(read_status(&mut visitor).0, 200);
        let mut streams = http2::Client::new(rig.daemon.gateway);
        let stream = streams.begin(&later);

        assert!(try_echoing(rig.to_busy).is_none());
        assert_shed(&mut knock(), FLAG);
        assert_refuses(rig.plain(), &page, FLAG);
        assert_refuses(rig.tls(), &page, FLAG);
        assert_refuses(
            dial(rig.daemon.api.address()),
            &format!("{}/expose/{HTTP_PORT}", rig.busy.path),
            FLAG,
        );
        assert_envelope(&streams.get(&page), "not_ready", FLAG);
        assert_eq!(rig.reached("sandbox_connections"), 6 * round);
        rig.wait_for_connections(strangers.len() as u64 + 4);
        rig.assert_serves("calm");

        [&forwarded, &gated].into_iter().for_each(|stream| assert_echoes(stream, b"still there"));
        send(&mut visitor, "!");
        streams.finish(stream);
        assert_eq!([read_body(&mut visitor, 9), streams.body(stream)], [pattern(9), pattern(9)]);
        assert_eq!(streams.get(&page), b"ok");
        drop((strangers, forwarded, gated, visitor, streams));
        rig.wait_for_baseline(baseline);
    }
    let log = rig.daemon.log();
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains(FLAG)));
    assert!((1..=1 + start.elapsed().as_secs() / 10).contains(&(lines.len() as u64)), "{log}");
    assert!(lines[0].contains("busy"), "{log}");
}

#[test]
fn udp_sessions_count() {
    let rig = Rig::with_command(|command, _| _ = command.env("RINGWAY_MAX_SANDBOX_CONNECTIONS", "2"));
    let baseline = rig.daemon.descriptors();
    for round in 1..=ROUNDS {
        let forward = rig.busy.forward_with(json!({ "guest_port": ECHO_PORT, "protocol": "udp" }));
        let [first, second, third] = [(); 3].map(|()| udp_client(forward));
        [&first, &second].into_iter().for_each(|client| assert_echoes_datagram(client, b"in"));
        third.send(b"out").unwrap();
        assert_echoes_datagram(&first, b"still in");
        assert_eq!(rig.daemon.metric("ringway_datagrams_dropped_total"), round);
        assert!(try_echoing(rig.to_busy).is_none());
        rig.assert_serves("calm");
        rig.daemon
            .api
            .delete(&format!("{}/forward/{}?protocol=udp", rig.busy.path, forward.port()))
            .json(200);
        rig.wait_for_baseline(baseline);
    }
}

#[test]
fn outbound_connections_count() {
    let (daemon, service) = (Daemon::with_flags(&["--max-sandbox-connections", "2"]), listen());
    let port = service.local_addr().unwrap().port();
    let [busy, calm] = [(); 2].map(|()| Guest::start(&daemon, json!({ "host_ports": [port] })));
    for _ in 0..ROUNDS {
        let held =
            [&busy, &busy, &calm].map(|guest| (guest.dial("127.0.0.1", port).unwrap(), accept(&service)));
        let refused = busy.dial("127.0.0.1", port).and_then(|mut stream| stream.read(&mut [0]));
        assert_eq!(refused.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
        assert!(service.accept().is_err());
        held.iter().for_each(|(inside, outside)| assert_passes(inside, "still there", outside));
        assert_eq!(daemon.metric("ringway_capped_connections"), 3);
        drop(held);
        eventually("nothing is counted", || daemon.metric("ringway_capped_connections") == 0);
    }
}

#[test]
fn the_last_tenth_of_all_connections_is_kept_for_modest_sandboxes() {
    const FLAG: &str = "--max-connections";
    let rig = Rig::with_command(|command, folder| {
        fs::write(folder.join("ringway.toml"), "max-connections = 40").unwrap();
        command.args(["--config", "ringway.toml"]);
    });
    let fill = |forward| Vec::from_iter((0..50).map_while(|_| try_echoing(forward)));
    let baseline = rig.daemon.descriptors();
    for _ in 0..ROUNDS {
        let crowd = fill(rig.to_busy);
        assert_eq!(crowd.len(), 36);
        assert_refuses(rig.plain(), &route("busy", ""), FLAG);
        rig.wait_for_connections(36);
        rig.assert_serves("calm");

        let few = fill(rig.to_calm);
        assert_eq!(few.len(), 4);
        assert_refuses(rig.plain(), &route("calm", ""), FLAG);
        assert_refuses(rig.tls(), &route("calm", ""), FLAG);
        let mut streams = http2::Client::new(rig.daemon.gateway);
        assert_envelope(&streams.get(&route("calm", "")), "not_ready", FLAG);
        while !streams.is_sent_away {
            streams.read_frame();
        }
        assert_eq!(get(&mut rig.plain(), "/status.ok").0, 200);
        assert_eq!(rig.calm.record()["state"], "running");

        crowd.iter().chain(&few).for_each(|stream| assert_echoes(stream, b"still there"));
        drop((crowd, few, streams));
        rig.wait_for_baseline(baseline);
    }
}

#[test]
fn idle_visitors_cannot_take_the_last_connections_or_stay_in_kept_ones() {
    let rig = Rig::with_flags(&["--max-connections", "40", "--head-timeout", "1h", "--idle-timeout", "1h"]);
    let baseline = rig.daemon.descriptors();
    let early = [(); 36].map(|()| rig.plain());
    rig.wait_for_connections(36);
    // Two get kept places, and the rest none.
    let late = [(); 6].map(|()| rig.plain());
    let streams = http2::Client::new(rig.daemon.gateway);
    let forwarded = [(); 2].map(|()| echoing(rig.to_calm));
    late.into_iter().for_each(|mut client| assert_eq!(client.read(&mut [0]).unwrap(), 0));
    streams.wait_for_end();
    drop(forwarded);
    rig.wait_for_connections(36);
    rig.assert_serves("calm");
    early.into_iter().for_each(|mut client| assert_eq!(get(&mut client, &route("busy", "")).0, 200));
    rig.wait_for_baseline(baseline);
}

fn dial_from(host: u8, address: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
    socket.connect(&address.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

#[test]
fn one_address_has_a_cap_unless_many_users_share_it() {
    const FLAG: &str = "--max-client-connections";
    let rig = Rig::with_flags(&[FLAG, "2", "--trusted-proxies", "127.0.0.3"]);
    let (baseline, page) = (rig.daemon.descriptors(), route("busy", ""));
    for round in 1..=ROUNDS {
        let held = [2, 2, 4, 4, 1, 1, 1, 3, 3, 3].map(|host| {
            let mut client = dial_from(host, rig.daemon.gateway);
            assert_eq!(get(&mut client, &page).0, 200, "127.0.0.{host}");
            client
        });
        let (status, body) = get(&mut rig.tls_on(dial_from(2, rig.daemon.gateway_tls.unwrap())), &page);
        assert_eq!((status, rig.reached("client_connections")), (429, round));
        assert_envelope(&body, "rate_limited", FLAG);
        drop(held);
        rig.wait_for_baseline(baseline);
    }
}

#[test]
fn streams_are_capped_over_all_connections_and_cores() {
    let rig = Rig::with_flags(&["--max-streams", "6"]);
    let (baseline, page) = (rig.daemon.descriptors(), route("calm", ""));
    let mut clients = [(); 3].map(|()| http2::Client::new(rig.daemon.gateway));
    for round in 1..=ROUNDS {
        let held = [0, 0, 0, 1, 1, 2].map(|index| (index, clients[index].begin(&route("busy", "later/9"))));
        clients
            .iter_mut()
            .for_each(|client| assert_envelope(&client.get(&page), "not_ready", "--max-streams"));
        assert_eq!(rig.reached("streams"), 3 * round);
        rig.assert_serves("calm");
        for (index, stream) in held {
            clients[index].finish(stream);
            assert_eq!(clients[index].body(stream), pattern(9));
        }
        clients.iter_mut().for_each(|client| assert_eq!(client.get(&page), b"ok"));
    }
    drop(clients);
    rig.wait_for_baseline(baseline);
}
