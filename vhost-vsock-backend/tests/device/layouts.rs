//! Any chain layout that virtio allows carries the same bytes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use ringway_vsock::Arrival;
use ringway_vsock::packet::{HEADER_BYTES, op};
use vm_memory::{Bytes, GuestAddress};

use crate::driver::{Piece, WRITE};
use crate::machine::*;

/// Far enough apart that a write past one piece's end lands on guard bytes.
const PIECE_STRIDE: u64 = 0x2000;
const GUARD: [u8; 16] = [0xee; 16];

#[derive(Clone, Debug)]
struct Shape {
    lengths: Vec<u32>,
    /// How many descriptors come before the indirect table.
    direct: usize,
    /// The piece that lies across two memory regions.
    on_seam: usize,
}

fn shapes() -> impl Strategy<Value = Shape> {
    let length = prop_oneof![Just(0), Just(HEADER_BYTES as u32), 1..50u32, 1..5000u32];
    (prop::collection::vec(length, 1..12), 0..13usize, 0..12usize).prop_map(
        |(mut lengths, direct, on_seam)| {
            let missing = (HEADER_BYTES as u32).saturating_sub(lengths.iter().sum());
            lengths[0] += missing;
            Shape { lengths, direct, on_seam }
        },
    )
}

impl Shape {
    /// Its pieces, in falling order of address. Each `slot` has memory of its own, and slot 0 has the seam.
    fn place(&self, slot: usize) -> Vec<Piece> {
        let place = |(index, &length): (usize, &u32)| match (slot, index == self.on_seam) {
            (0, true) => (SEAM - u64::from(length / 2), length),
            _ => (SEAM - (slot * 12 + index + 2) as u64 * PIECE_STRIDE + 1, length),
        };
        self.lengths.iter().enumerate().map(place).collect()
    }

    fn room(&self) -> usize {
        self.lengths.iter().sum::<u32>() as usize - HEADER_BYTES
    }
}

fn bytes(length: usize) -> Vec<u8> {
    (0..length).map(|n| (n % 251) as u8).collect()
}

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(53),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_guest_transmits_in_any_layout(packets in prop::collection::vec((shapes(), 0..3usize), 1..30)) {
        let (mut machine, channel) = Machine::connected(true);
        machine.queues[TRANSMIT].take_used(&machine.memory).unwrap();
        for (shape, slack) in packets {
            let payload = bytes(shape.room().saturating_sub(slack));
            machine.transmit_in(header(op::RW, payload.len()), &payload, &shape.place(0), shape.direct);
            prop_assert_eq!(machine.arrivals(), [(Arrival::Data(channel), payload)]);
            prop_assert_eq!(machine.queues[TRANSMIT].take_used(&machine.memory), Some(Vec::new()));
        }
    }

    #[test]
    fn the_guest_receives_in_any_layout(rounds in prop::collection::vec(prop::collection::vec(shapes(), 1..5), 1..10)) {
        let (mut machine, channel) = Machine::connected(true);
        for mut shapes in rounds {
            shapes.last_mut().unwrap().lengths.last_mut().into_iter().for_each(|length| *length += 1);
            let mut guards = Vec::new();
            for (slot, shape) in shapes.iter().enumerate() {
                let pieces = shape.place(slot);
                guards.extend(pieces.iter().map(|&(address, length)| GuestAddress(address + u64::from(length))));
                machine.queues[RECEIVE].offer(&machine.memory, &pieces, shape.direct, WRITE);
            }
            guards.iter().for_each(|&guard| machine.memory.write_obj(GUARD, guard).unwrap());

            // The first send uses only some of what it claims, and the rest is claimed again by the second.
            let sent = bytes(shapes.iter().map(Shape::room).sum());
            let (first, second) = sent.split_at(sent.len() / 3);
            let taken = machine.send(channel, first) + machine.send(channel, second);
            let received: Vec<u8> = std::iter::from_fn(|| machine.take_packet()).flat_map(|it| it.1).collect();
            prop_assert!(taken >= first.len().max(1));
            prop_assert_eq!(&received[..], &sent[..taken]);
            prop_assert!(guards.iter().all(|&guard| machine.memory.read_obj::<[u8; 16]>(guard).unwrap() == GUARD));
            prop_assert_eq!(machine.device.rings_mut().take_fault(), None);

            while machine.send(channel, &sent) > 0 {}
            while machine.take_packet().is_some() {}
        }
    }
}

#[test]
fn a_packet_that_is_shorter_than_it_says_costs_its_connection_only() {
    let (mut machine, channel) = Machine::connected(true);
    machine.transmit(header(op::RW, 100), b"short");
    assert_eq!(machine.arrivals(), [(Arrival::Closed(channel), Vec::new())]);
    assert_eq!(machine.next_packet().0.op, op::RST);
    let channel = machine.dial();
    machine.assert_carries(channel);
}
