//! Floods that keep every rule. The neighbour carries on, and those that would take the core are slowed.

use std::net::TcpListener;

use ringway_tunnel::control::{Message, Port};
use ringway_tunnel::frame::{self, kind};
use ringway_tunnel::{Code, Target};
use ringway_vsock::packet::{Header, op};
use serde_json::json;
use vm_memory::{Bytes, GuestAddress};

use crate::agent::Agent;
use crate::driver::{INDIRECT, NEXT, SIZE, write_descriptor};
use crate::frontend::{TRANSMIT, header};
use crate::machine::SPARE;
use crate::scene::{Scene, keep_on};
use crate::support::assert_echoes;

/// Each call sends about as much as the queue has room for.
pub type Flood = fn(&mut Agent);

/// On a busy machine the test cannot send these fast enough to use up what a sandbox may waste.
pub const LIGHT_FLOODS: [(&str, Flood); 5] = [
    ("kicks", kicks),
    ("stray packets", |agent| packets(agent, header(op::RW, 0))),
    ("vsock resets", |agent| packets(agent, header(op::RST, 0))),
    ("credit requests", credit_requests),
    ("sessions", sessions),
];

pub const HEAVY_FLOODS: [(&str, Flood); 5] = [
    ("long chains", long_chains),
    ("pings", |agent| frames(agent, kind::PING, &[0; 8])),
    ("unknown frames", |agent| frames(agent, 0xf0, &[])),
    ("streams, denied and reset", |agent| streams(agent, 1)),
    ("control messages", control_messages),
];

fn kicks(agent: &mut Agent) {
    (0..1000).for_each(|_| agent.machine.kick(TRANSMIT));
}

fn packets(agent: &mut Agent, header: Header) {
    (0..agent.machine.room()).for_each(|_| agent.machine.offer_packet(header, &[]));
    agent.machine.kick(TRANSMIT);
    agent.serve();
}

pub fn credit_requests(agent: &mut Agent) {
    packets(agent, Header { op: op::CREDIT_REQUEST, ..agent.tunnels[0].header });
}

/// Each has 1,000 empty descriptors, and then a reset.
fn long_chains(agent: &mut Agent) {
    let (machine, packet) = (&mut agent.machine, SPARE + 0x1_0000);
    if machine.memory.read_obj::<u64>(GuestAddress(packet)).unwrap() == 0 {
        machine.memory.write_slice(&header(op::RST, 0).encode(), GuestAddress(packet)).unwrap();
        (0..1000).for_each(|link| write_descriptor(&machine.memory, SPARE, link, (0, 0), NEXT, link + 1));
        write_descriptor(&machine.memory, SPARE, 1000, (packet, 44), 0, 0);
    }
    if machine.room() == SIZE {
        let queue = &mut machine.queues[TRANSMIT];
        write_descriptor(&machine.memory, queue.descriptors, 0, (SPARE, 16 * 1024), INDIRECT, 0);
        (0..16).for_each(|_| queue.offer_head(&machine.memory, 0));
        machine.kick(TRANSMIT);
    }
}

fn frames(agent: &mut Agent, kind: u8, payload: &[u8]) {
    if agent.is_settled() && agent.machine.room() > SIZE - 4 {
        (0..2000).for_each(|_| frame::write(&mut agent.tunnels[0].raw, kind, 0, 0, payload));
    }
    agent.serve();
}

pub fn streams(agent: &mut Agent, host_port: u16) {
    if agent.is_settled() && agent.machine.room() > SIZE - 2 {
        let connection = &mut agent.tunnels[0].connection;
        for _ in 0..250 {
            let stream = connection.open(&Target::Loopback(host_port).to_string(), None).unwrap();
            connection.reset(stream, Code::CANCEL);
        }
    }
    agent.serve();
}

/// Every other one takes back the ports of the one before.
fn control_messages(agent: &mut Agent) {
    let port = |port| Port { port, protocol: "tcp".into(), process: "flood".into() };
    let lists = [(1..20).map(port).collect(), Vec::new()];
    let lines = lists.map(|ports| Message::Ports { ports, scan: 0 }.encode()).concat();
    let (stream, connection) = (agent.control_stream.unwrap(), &mut agent.tunnels[0].connection);
    while let room @ 1.. = connection.reserve(stream, lines.len()) {
        connection.commit(stream, room, 0);
        if room < lines.len() {
            break;
        }
        connection.write(stream, &lines);
    }
    agent.serve();
}

fn sessions(agent: &mut Agent) {
    if agent.is_settled() && agent.machine.room() > 0 {
        agent.dial();
    }
    agent.serve();
}

/// Runs `flood` from a new frontend until `is_enough` says so of the number of calls.
fn assert_survives(scene: &Scene, (name, flood): (&str, Flood), is_enough: impl Fn(u32) -> bool) {
    let (mut agent, mut calls) = (scene.boot(), 0);
    scene.beside_neighbour(&format!("there has been enough of {name}"), || {
        flood(&mut agent);
        calls += 1;
        is_enough(calls)
    });
    scene.assert_descriptors_are_bounded();
    keep_on("the flood has drained", || {
        agent.serve();
        agent.is_settled() && agent.machine.room() == SIZE
    });
    scene.assert_carries(&mut agent);
}

#[test]
fn each_light_flood_spares_the_neighbour_and_its_sandbox_works_afterwards() {
    let scene = Scene::new();
    LIGHT_FLOODS.into_iter().for_each(|flood| assert_survives(&scene, flood, |calls| calls > 1000));
    scene.finish();
}

#[test]
fn each_heavy_flood_is_slowed_and_its_sandbox_works_afterwards() {
    let scene = Scene::new();
    for flood in HEAVY_FLOODS {
        let earlier = scene.rests();
        assert_survives(&scene, flood, |calls| calls % 32 == 0 && scene.rests() > earlier + 2);
    }
    scene.wait_for_log("is being slowed");
    scene.finish();
}

#[test]
fn a_sandbox_is_deleted_in_the_midst_of_its_flood() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    scene.beside_neighbour("the flood is slowed", || {
        long_chains(&mut agent);
        scene.rests() > 0
    });
    scene.finish();
}

#[test]
fn ordinary_traffic_is_never_slowed() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    scene.beside_neighbour("it has echoed", || scene.assert_carries(&mut agent).peer_addr().is_ok());
    (0..2000).for_each(|_| assert_echoes(&scene.neighbour, b"x"));
    assert_eq!(scene.rests(), 0);
}

#[test]
fn a_flood_of_connections_to_a_host_port_gets_a_bounded_part_of_the_log() {
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = service.local_addr().unwrap().port();
    service.set_nonblocking(true).unwrap();
    let scene = Scene::with(json!({ "host_ports": [port] }));
    let mut agent = scene.boot();
    scene.beside_neighbour("lines are dropped", || {
        streams(&mut agent, port);
        while service.accept().is_ok() {}
        scene.daemon.metric("ringway_host_port_log_dropped_total") > 0
    });
    scene.wait_for_log("connections to host ports were not logged");
    scene.finish();
}
