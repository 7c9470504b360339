//! Each side is woken when it has asked to be, and only then, with `EVENT_IDX` and without.

use ringway_vsock::Link;
use ringway_vsock::packet::op;

use crate::machine::*;

#[test]
fn the_guest_is_called_only_when_it_asks() {
    for event_idx in [true, false] {
        let (mut machine, channel) = Machine::connected(event_idx);
        let _ = machine.queues[RECEIVE].call.read();
        for wanted in [true, false, false, true].repeat(3) {
            machine.queues[RECEIVE].want_call(&machine.memory, event_idx, wanted);
            machine.offer_buffer();
            machine.send(channel, b"x");
            machine.publish();
            assert_eq!(machine.queues[RECEIVE].call.read().is_ok(), wanted, "EVENT_IDX: {event_idx}");
            machine.take_packet().unwrap();
        }
    }
}

#[test]
fn the_guest_kicks_only_a_device_that_sleeps() {
    for event_idx in [true, false] {
        let (mut machine, _) = Machine::connected(event_idx);
        for sleeps in [true, false, false, true].repeat(3) {
            machine.device.arm();
            if !sleeps {
                machine.device.disarm();
            }
            machine.transmit(header(op::RW, 1), b"x");
            assert_eq!(machine.queues[TRANSMIT].would_kick(&machine.memory, event_idx), sleeps);
            assert_eq!(machine.arrivals().len(), 1);
        }
    }
}

#[test]
fn an_empty_buffer_wakes_only_a_device_that_lacks_one() {
    for event_idx in [true, false] {
        let (mut machine, channel) = Machine::connected(event_idx);
        for starved in [true, false, true, false] {
            machine.device.disarm();
            if starved {
                assert_eq!(machine.send(channel, b"x"), 0);
            }
            machine.device.arm();
            machine.offer_buffer();
            assert_eq!(machine.queues[RECEIVE].would_kick(&machine.memory, event_idx), starved);
            assert_eq!(machine.device.has_arrival(), starved);
            machine.arrivals();
            assert_eq!(machine.send(channel, b"x"), 1);
        }
    }
}
