//! The device's virtqueues, against a driver that writes anything anywhere in its memory.
//!
//! - The device lends exactly the memory that an independent reading of the chain names, so none outside the guest's.
//! - It takes every plain chain. Any chain that it does not take is a fault, after which it is idle.
//! - It gives chains back in order, and writes nowhere but in the used rings.

mod guest;

use std::fs::File;
use std::sync::Arc;

use ringway_vsock::Rings;
use ringway_vsock::packet::HEADER_BYTES;
use rustix::event::{EventfdFlags, eventfd};
use vhost_vsock_backend::direct::{self, QueueState};
use vhost_vsock_backend::{Device, QUEUES};

use crate::input::Input;
use crate::rigs::driver::write_descriptor;
use guest::{Guest, HIGH, PAGE};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;

/// Where descriptors are written: each queue's own table, one beside them, one across the seam, and one that ends
/// where memory does.
const TABLES: [u64; 5] = [0, 0x400, 0x800, PAGE as u64 - 0x18, 2 * PAGE as u64 - 0x200];
const MAX_SIZE: u16 = 32;

thread_local! {
    static KICK: Arc<File> = Arc::new(eventfd(0, EventfdFlags::NONBLOCK).unwrap().into());
}

struct Machine {
    device: Device,
    guest: Guest,
    /// Where each queue should be, and the heads that it should have on loan.
    states: [QueueState; QUEUES],
    loans: [Vec<u16>; QUEUES],
}

pub fn check(mut input: Input<'_>) {
    let mut machine = Machine::new(1 << input.below(6), input.byte() & 1 == 1, input.word() as u16);
    let mut is_working = true;
    while is_working && !input.is_empty() {
        let (action, index) = (input.below(8), input.below(QUEUES));
        match action {
            0 => {
                let (table, slot) = (input.pick(&TABLES), input.below(MAX_SIZE.into()) as u16);
                let (piece, flags) = ((address(&mut input), input.word()), input.byte().into());
                write_descriptor(&machine.guest.memory, table, slot, piece, flags, input.byte().into());
                machine.guest.accept_changes(table + 16 * u64::from(slot), 16);
            }
            1 => machine.offer(index, input.byte().into()),
            2 => machine.guest.write(address(&mut input), &input.short().to_le_bytes()),
            3 | 4 => is_working = machine.pop(index),
            5 => machine.give_back(index, input.byte().into()),
            6 => machine.signal(input.byte()),
            _ => machine.pause(index),
        }
        machine.accept_used_rings();
    }
    assert!(!machine.guest.has_other_changes(), "the device wrote outside its used rings");
}

fn address(input: &mut Input<'_>) -> u64 {
    let number = u64::from(input.short());
    [0, PAGE as u64, HIGH - PAGE as u64, u64::MAX - 0x1fff][number as usize >> 13 & 3] + (number & 0x1fff)
}

impl Machine {
    fn new(size: u16, event_idx_enabled: bool, first: u16) -> Self {
        let states = [RECEIVE, TRANSMIT].map(|index| QueueState {
            max_size: size,
            size,
            next_avail: first,
            next_used: first,
            event_idx_enabled,
            ready: true,
            desc_table: TABLES[index],
            avail_ring: TABLES[index] + 0x200,
            used_ring: TABLES[index] + 0x280,
        });
        let device = vhost_vsock_backend::new_device(53);
        let mut machine = Self { device, guest: Guest::new(), states, loans: Default::default() };
        for (index, state) in states.iter().enumerate() {
            machine.guest.write(state.avail_ring + 2, &first.to_le_bytes());
            machine.guest.write(state.used_ring + 2, &first.to_le_bytes());
            machine.start(index);
        }
        machine.accept_used_rings();
        machine
    }

    fn start(&mut self, index: usize) {
        let (memory, kick) = (self.guest.memory.clone(), KICK.with(Arc::clone));
        direct::start(&mut self.device, index, self.states[index], memory, kick, None).unwrap();
    }

    fn short(&self, address: u64) -> u16 {
        self.guest.number(address, 2).unwrap() as u16
    }

    fn accept_used_rings(&mut self) {
        for state in self.states {
            self.guest.accept_changes(state.used_ring, 6 + 8 * usize::from(state.size));
        }
    }

    fn offer(&mut self, index: usize, head: u16) {
        let QueueState { avail_ring, size, .. } = self.states[index];
        let offered = self.short(avail_ring + 2);
        self.guest.write(avail_ring + 4 + 2 * u64::from(offered % size), &head.to_le_bytes());
        self.guest.write(avail_ring + 2, &offered.wrapping_add(1).to_le_bytes());
    }

    /// Says whether the device still works.
    fn pop(&mut self, index: usize) -> bool {
        let QueueState { desc_table, avail_ring, size, next_avail, .. } = self.states[index];
        let waiting = self.short(avail_ring + 2).wrapping_sub(next_avail);
        let head = self.short(avail_ring + 4 + 2 * u64::from(next_avail % size));
        let expected = (self.guest.chain(desc_table, size, head, index == RECEIVE))
            .filter(|_| (1..=size).contains(&waiting) && self.loans[index].len() < size.into())
            .filter(|it| {
                index == TRANSMIT || it.spans.iter().map(|span| span.1).sum::<usize>() >= HEADER_BYTES
            });

        let (rings, mut spans) = (self.device.rings_mut(), Vec::new());
        let is_popped =
            if index == RECEIVE { rings.pop_empty(&mut spans) } else { rings.pop_filled(&mut spans) };
        let fault = rings.take_fault();
        assert_eq!(fault.is_some(), !is_popped && waiting > 0, "{fault:?}, with {waiting} waiting");
        if is_popped {
            let lent = Vec::from_iter(spans.iter().map(|span| (span.start() as usize, span.len())));
            assert_eq!(Some(lent), expected.map(|chain| chain.spans), "the device lent other memory");
            self.states[index].next_avail = next_avail.wrapping_add(1);
            self.loans[index].push(head);
        } else if fault.is_some() {
            assert!(!expected.is_some_and(|chain| chain.is_plain), "a plain chain was refused: {fault:?}");
            let has_more = rings.has_empty() || rings.has_filled();
            assert!(!has_more && !rings.pop_empty(&mut spans) && !rings.pop_filled(&mut spans));
            rings.release_filled();
            rings.push(&[]);
        }
        fault.is_none()
    }

    /// Of the receive buffers, at most `most` are used.
    fn give_back(&mut self, index: usize, most: usize) {
        let heads = std::mem::take(&mut self.loans[index]);
        let (count, length) =
            if index == RECEIVE { (most.min(heads.len()), HEADER_BYTES) } else { (heads.len(), 0) };
        match index {
            RECEIVE => self.device.rings_mut().push(&vec![length as u32; count]),
            _ => self.device.rings_mut().release_filled(),
        }
        self.accept_used_rings();
        let state = &mut self.states[index];
        state.next_avail = state.next_avail.wrapping_sub((heads.len() - count) as u16);
        for &head in &heads[..count] {
            let entry =
                self.guest.number(state.used_ring + 4 + 8 * u64::from(state.next_used % state.size), 8);
            assert_eq!(entry, Some((length as u128) << 32 | u128::from(head)), "the wrong chain came back");
            state.next_used = state.next_used.wrapping_add(1);
        }
        assert!(count == 0 || self.guest.number(state.used_ring + 2, 2) == Some(state.next_used.into()));
    }

    fn signal(&mut self, choice: u8) {
        match choice % 4 {
            0 => self.device.rings_mut().notify(&mut |_| {}),
            1 => self.device.rings_mut().disarm(),
            _ => self.device.rings_mut().arm(choice & 1 == 1),
        }
    }

    fn pause(&mut self, index: usize) {
        (0..QUEUES).for_each(|index| self.give_back(index, 0));
        assert_eq!(direct::stop(&mut self.device, index), Some(self.states[index]));
        self.start(index);
    }
}
