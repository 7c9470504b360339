//! Lies in the guest's memory: broken chains, headers that change, false credit, and pages that vanish.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ringway_tunnel::frame::{self, kind};
use ringway_vsock::packet::{Header, op};
use vhost::vhost_user::VhostUserFrontend;
use vm_memory::{Bytes, GuestAddress};

use crate::driver::{INDIRECT, NEXT, SIZE, WRITE, write_descriptor};
use crate::frontend::*;
use crate::machine::{Machine, SPARE};
use crate::scene::{Scene, assert_is_cut, keep_on};
use crate::support::{assert_echoes, eventually};

fn offer_chain(machine: &mut Machine, piece: (u64, u32), flags: u16, next: u16) {
    write_descriptor(&machine.memory, machine.queues[TRANSMIT].descriptors, 0, piece, flags, next);
    machine.queues[TRANSMIT].offer_head(&machine.memory, 0);
}

#[test]
fn a_broken_queue_costs_its_sandbox_the_session_and_the_next_frontend_works() {
    let sabotages: [fn(&mut Machine); 9] = [
        |it| offer_chain(it, (SPARE, 100), NEXT, 0),
        |it| offer_chain(it, (SPARE, 100), NEXT, SIZE),
        |it| {
            write_descriptor(&it.memory, SPARE, 0, (0, 0), NEXT, 0);
            offer_chain(it, (SPARE, 16 * 30_000), INDIRECT, 0);
        },
        |it| offer_chain(it, (3 * SEAM, 16), INDIRECT, 0),
        |it| offer_chain(it, (2 * SEAM - 50, 100), 0, 0),
        |it| offer_chain(it, (u64::MAX - 10, 100), 0, 0),
        |it| offer_chain(it, (SPARE, 100), WRITE, 0),
        |it| it.memory.write_obj(0x7000u16, GuestAddress(it.queues[TRANSMIT].available + 2)).unwrap(),
        |it| {
            let table = it.queues[RECEIVE].descriptors;
            (0..SIZE).for_each(|index| write_descriptor(&it.memory, table, index, (3 * SEAM, 100), WRITE, 0));
            it.offer_packet(header(op::RW, 0), &[]);
        },
    ];
    let scene = Scene::new();
    for sabotage in sabotages {
        let mut agent = scene.boot();
        let client = scene.assert_carries(&mut agent);
        sabotage(&mut agent.machine);
        agent.machine.kick(TRANSMIT);
        assert_is_cut(client);
        scene.sandbox_has_no_session();
        assert_echoes(&scene.neighbour, b"unharmed");
    }
    scene.wait_for_log("a descriptor chain loops");
    scene.finish();
}

#[test]
fn memory_that_shrinks_stops_the_device_and_not_the_daemon() {
    let scene = Scene::new();
    // The receive queue, the transmit buffers, and the transmit queue with the receive buffers.
    for (region, bytes_left) in [(0, 0), (SEAM, 0), (HIGH, 0), (HIGH, 0x2_0000)] {
        let mut agent = scene.boot();
        let mut client = scene.assert_carries(&mut agent);
        let machine = &mut agent.machine;
        let table = machine.queues[TRANSMIT].descriptors;
        write_descriptor(&machine.memory, table, 0, (SEAM, 44), 0, 0);
        // The queue is stopped, so that the packet is read only afterwards.
        machine.frontend.set_vring_enable(TRANSMIT, false).unwrap();
        machine.queues[TRANSMIT].offer_head(&machine.memory, 0);
        machine.memory.write_slice(&header(op::RW, 0).encode(), GuestAddress(SEAM)).unwrap();
        machine.file_at(region).set_len(bytes_left).unwrap();
        machine.frontend.set_vring_enable(TRANSMIT, true).unwrap();
        let _ = client.write_all(b"lost");
        assert_is_cut(client);
        scene.sandbox_has_no_session();
        assert_echoes(&scene.neighbour, b"unharmed");
    }
    scene.wait_for_log("the file of the guest's memory has shrunk");
    scene.assert_carries(&mut scene.boot());
    scene.finish();
}

#[test]
fn headers_and_descriptors_that_change_while_they_are_read_do_no_harm() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    let (memory, table) = (agent.machine.memory.clone(), agent.machine.queues[TRANSMIT].descriptors);
    let (slot, is_over) = (AtomicU64::new(SEAM), AtomicBool::new(false));
    std::thread::scope(|scope| {
        // It flips the lengths of the newest packet, of its first frame, and of the descriptors.
        scope.spawn(|| {
            let mut round = 0u32;
            keep_on("the test is over", || {
                for _ in 0..1000 {
                    round += 1;
                    let (slot, is_false) = (slot.load(Ordering::Relaxed), round.is_multiple_of(3));
                    let lengths = if is_false { [u32::MAX, 0x00ff_ffff, 44] } else { [17, 0x0608_0000, 61] };
                    let places = [slot + 24, slot + 44, table + 16 * u64::from(round % 64) + 8];
                    for (length, place) in lengths.into_iter().zip(places) {
                        memory.write_obj(length, GuestAddress(place)).unwrap();
                    }
                }
                is_over.load(Ordering::Relaxed)
            });
        });
        let mut rounds = 0;
        scene.beside_neighbour("many sessions have been spoilt", || {
            if agent.machine.room() > 0 {
                slot.store(agent.machine.next_slot(), Ordering::Relaxed);
                match agent.tunnels.first_mut() {
                    Some(tunnel) if rounds % 8 != 0 => tunnel.connection.ping([0; 8]),
                    _ => agent.dial(),
                }
                rounds += 1;
            }
            agent.serve();
            rounds > 800
        });
        is_over.store(true, Ordering::Relaxed);
    });
    drop(agent);
    scene.assert_carries(&mut scene.boot());
    scene.finish();
}

#[test]
fn false_credit_holds_back_its_own_clients_and_piles_up_nothing() {
    let scene = Scene::new();
    // Room without end that is never given, bytes taken that were never sent, and a buffer that has shrunk.
    for (buf_alloc, fwd_cnt) in [(u32::MAX, 0), (1 << 30, 1 << 31), (0, 0)] {
        let mut agent = scene.boot();
        let client = scene.assert_carries(&mut agent);
        let inbound = &mut agent.tunnels[1];
        (inbound.header.buf_alloc, inbound.header.fwd_cnt) = (buf_alloc, fwd_cnt);
        // The stream's window is as false.
        let stream = inbound.connection.tags().flatten().next().unwrap();
        inbound.connection.grant(stream, 1 << 30);
        agent.serve();
        eventually("the credit is read", || agent.machine.room() == SIZE);

        client.set_nonblocking(true).unwrap();
        let (mut taken, block) = (0, vec![0; 1 << 20]);
        scene.beside_neighbour("the client is held back", || {
            (&client).write(&block).inspect(|bytes| taken += bytes).is_err()
        });
        assert!(taken < 32 << 20, "{taken} bytes were taken");
        assert_eq!(scene.daemon.metric("ringway_buffered_bytes"), 0);
    }
    scene.finish();
}

#[test]
fn answers_that_are_never_read_end_the_session() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    let mut pings = Vec::new();
    (0..900).for_each(|_| frame::write(&mut pings, kind::PING, 0, 0, &[0; 8]));
    let header = Header { len: pings.len() as u32, buf_alloc: 0, ..agent.tunnels[0].header };
    scene.beside_neighbour("the tunnel is closed", || {
        (0..agent.machine.room()).for_each(|_| agent.machine.offer_packet(header, &pings));
        agent.serve();
        agent.tunnels.is_empty()
    });
    scene.wait_for_log("the peer sends but does not read");
    scene.finish();
}
