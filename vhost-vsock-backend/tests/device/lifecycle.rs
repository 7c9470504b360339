//! Queues stop and start, and frontends come and go. Each case is repeated, as state tends to survive once.

use ringway_vsock::packet::op;
use ringway_vsock::{Arrival, GUEST_CID, Link};
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostUserConfigFlags;

use crate::machine::*;

#[test]
fn the_configuration_holds_the_guests_context_id() {
    let mut machine = Machine::new(true);
    machine.plug_in();
    let config =
        machine.request(|frontend| frontend.get_config(0, 8, VhostUserConfigFlags::empty(), &[0; 8]));
    assert_eq!(config.unwrap().1, GUEST_CID.to_le_bytes());
}

#[test]
fn the_device_dials_the_guest() {
    let (mut machine, _) = Machine::connected(true);
    let channel = machine.device.connect().unwrap();
    let (request, _) = machine.next_packet();
    assert_eq!((request.op, request.dst.cid, request.dst.port), (op::REQUEST, GUEST_CID, PORT));
    machine.transmit(ringway_vsock::packet::Header { op: op::RESPONSE, ..request.reset() }, &[]);
    assert_eq!(machine.arrivals(), [(Arrival::Connected(channel), Vec::new())]);
}

#[test]
fn a_paused_guest_keeps_its_connection_and_its_bytes() {
    let (mut machine, channel) = Machine::connected(true);
    for _ in 0..3 {
        machine.transmit(header(op::RW, 4), b"kept");
        machine.offer_buffer();
        let bases = machine.stop_queues();
        assert_eq!(
            bases,
            [RECEIVE, TRANSMIT].map(|index| machine.queues[index].next_available.wrapping_sub(1))
        );
        assert_eq!((machine.arrivals(), machine.send(channel, b"early")), (Vec::new(), 0));
        assert!(!machine.device.has_arrival() && machine.device.rings().kick(TRANSMIT).is_none());

        machine.share(&machine.memory.clone()).unwrap();
        [RECEIVE, TRANSMIT].into_iter().for_each(|index| machine.start_queue(index, bases[index]));
        assert_eq!(machine.arrivals(), [(Arrival::Data(channel), b"kept".to_vec())]);
        machine.publish();
        assert_eq!(machine.take_packet().unwrap().0.op, op::CREDIT_UPDATE);
        machine.assert_carries(channel);
    }
}

#[test]
fn changes_to_running_queues_lose_nothing() {
    let (mut machine, channel) = Machine::connected(true);
    for _ in 0..3 {
        machine.transmit(header(op::RW, 4), b"kept");
        machine.share(&machine.memory.clone()).unwrap();
        machine.request(|frontend| frontend.set_vring_enable(TRANSMIT, false)).unwrap();
        assert_eq!(machine.arrivals(), []);
        machine.request(|frontend| frontend.set_vring_enable(TRANSMIT, true)).unwrap();
        assert_eq!(machine.arrivals(), [(Arrival::Data(channel), b"kept".to_vec())]);
        machine.assert_carries(channel);
    }
}

#[test]
fn a_guest_that_restarts_loses_its_connections() {
    let (mut machine, mut channel) = Machine::connected(true);
    for resets_device in [false, false, true, true] {
        machine.stop_queues();
        if resets_device {
            machine.request(|frontend| frontend.reset_device()).unwrap();
            machine
                .request(|it| vhost::VhostBackend::set_features(it, vhost::VhostBackend::get_features(it)?))
                .unwrap();
        }
        machine.queues = Machine::new_queues(&machine.memory, 0);
        machine.start_fresh_queues();
        assert_eq!(machine.arrivals(), [(Arrival::Closed(channel), Vec::new())]);
        channel = machine.dial();
        machine.assert_carries(channel);
    }
}

#[test]
fn a_frontend_that_leaves_loses_its_connections_and_the_next_is_served() {
    let (mut machine, mut channel) = Machine::connected(true);
    for _ in 0..3 {
        machine.frontend = None;
        machine.serve_until(|machine| machine.device.has_arrival());
        assert_eq!(machine.arrivals(), [(Arrival::Closed(channel), Vec::new())]);
        assert!(machine.device.rings().kick(TRANSMIT).is_none());

        machine.queues = Machine::new_queues(&machine.memory, 0);
        machine.plug_in();
        channel = machine.boot();
        machine.assert_carries(channel);
    }
}
