//! A malformed queue stops its device with a named fault, and a reset mends it. Unsafe memory is refused.

use std::os::fd::AsRawFd;

use ringway_vsock::packet::op;
use ringway_vsock::{Arrival, Link};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use vhost_vsock_backend::Fault;
use vhost_vsock_backend::limits::MAX_BATCH_DESCRIPTORS;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use crate::driver::{INDIRECT, NEXT, SIZE, WRITE, write_descriptor};
use crate::machine::*;

const BUFFER: (u64, u32) = (0x8_0000, 100);
const TABLE: u64 = 0x9_0000;

/// Offers a chain that starts with this descriptor.
fn offer_raw(machine: &mut Machine, index: usize, piece: (u64, u32), flags: u16, next: u16) {
    write_descriptor(&machine.memory, machine.queues[index].descriptors, 0, piece, flags, next);
    machine.queues[index].offer_head(&machine.memory, 0);
}

/// Breaks the queue with this index, whose chains should have these flags.
type Sabotage = fn(&mut Machine, usize, u16);

const SABOTAGES: [(Fault, Sabotage); 12] = [
    (Fault::BrokenChain, |it, index, flags| offer_raw(it, index, BUFFER, flags | NEXT, 0)),
    (Fault::BrokenChain, |it, index, flags| offer_raw(it, index, BUFFER, flags | NEXT, SIZE)),
    (Fault::BrokenChain, |it, index, _| it.queues[index].offer_head(&it.memory, SIZE)),
    (Fault::BrokenChain, |it, index, _| offer_raw(it, index, (TABLE, 17), INDIRECT, 0)),
    (Fault::BrokenChain, |it, index, _| offer_raw(it, index, (3 * SEAM, 16), INDIRECT, 0)),
    (Fault::BrokenChain, |it, index, _| {
        write_descriptor(&it.memory, TABLE, 0, (TABLE, 16), INDIRECT, 0);
        offer_raw(it, index, (TABLE, 16), INDIRECT, 0);
    }),
    (Fault::LongChain, |it, index, flags| {
        write_descriptor(&it.memory, TABLE, 0, (0, 0), flags | NEXT, 0);
        offer_raw(it, index, (TABLE, 16 * 60_000), INDIRECT, 0);
    }),
    (Fault::BufferOutsideMemory, |it, index, flags| offer_raw(it, index, (2 * SEAM - 50, 100), flags, 0)),
    (Fault::BufferOutsideMemory, |it, index, flags| offer_raw(it, index, (u64::MAX - 10, 100), flags, 0)),
    (Fault::BufferOutsideMemory, |it, index, flags| offer_raw(it, index, (HIGH, u32::MAX), flags, 0)),
    (Fault::WrongDirection, |it, index, flags| offer_raw(it, index, BUFFER, flags ^ WRITE, 0)),
    (Fault::Overrun, |it, index, _| {
        let too_far = it.queues[index].next_available.wrapping_add(SIZE + 1);
        it.memory.write_obj(too_far, GuestAddress(it.queues[index].available + 2)).unwrap();
    }),
];

#[test]
fn each_malformed_chain_stops_the_device_until_it_is_reset() {
    let (mut machine, mut channel) = Machine::connected(true);
    let small_buffer: Sabotage = |it, index, flags| offer_raw(it, index, (BUFFER.0, 43), flags, 0);
    let cases = SABOTAGES.into_iter().flat_map(|case| [(RECEIVE, case), (TRANSMIT, case)]);
    for (number, (index, (fault, sabotage))) in
        cases.chain([(RECEIVE, (Fault::SmallBuffer, small_buffer))]).enumerate()
    {
        sabotage(&mut machine, index, if index == RECEIVE { WRITE } else { 0 });
        assert_eq!((machine.arrivals(), machine.send(channel, b"lost")), (Vec::new(), 0));
        assert_eq!(machine.device.rings_mut().take_fault(), Some(fault), "case {number}");
        machine.device.forget_all();
        machine.arrivals();
        assert!(!machine.device.has_arrival(), "a broken device must let its core sleep");

        machine.stop_queues();
        machine.queues = Machine::new_queues(&machine.memory, 0);
        channel = machine.boot();
        machine.assert_carries(channel);
    }
}

#[test]
fn long_chains_are_walked_a_batch_at_a_time_and_none_is_lost() {
    const LINKS: u16 = 1000;
    let (mut machine, channel) = Machine::connected(true);
    let packet = [&header(op::RW, 1).encode()[..], b"x"].concat();
    machine.memory.write_slice(&packet, GuestAddress(BUFFER.0)).unwrap();
    (0..LINKS).for_each(|link| write_descriptor(&machine.memory, TABLE, link, (0, 0), NEXT, link + 1));
    write_descriptor(&machine.memory, TABLE, LINKS, BUFFER, 0, 0);
    (0..SIZE).for_each(|_| offer_raw(&mut machine, TRANSMIT, (TABLE, 16 * 1024), INDIRECT, 0));

    let (mut arrivals, links) = (Vec::new(), u64::from(LINKS) + 1);
    machine.device.rings_mut().take_descriptor_count();
    while machine.device.has_arrival() {
        arrivals.extend(machine.arrivals());
        let walked = machine.device.rings_mut().take_descriptor_count();
        assert!((links..MAX_BATCH_DESCRIPTORS as u64 + links).contains(&walked), "{walked}");
    }
    assert_eq!(arrivals, vec![(Arrival::Data(channel), b"x".to_vec()); SIZE.into()]);
}

#[test]
fn a_queue_that_runs_off_the_end_of_memory_is_a_fault() {
    let mut machine = Machine::new(true);
    machine.plug_in();
    machine.queues[TRANSMIT].used = 2 * SEAM - 8;
    machine.start_fresh_queues();
    assert_eq!(machine.device.rings_mut().take_fault(), Some(Fault::QueueOutsideMemory));
}

#[test]
fn memory_that_could_vanish_is_refused_and_the_next_frontend_is_served() {
    let mut machine = Machine::new(true);
    machine.plug_in();
    assert!(machine.share(&map([(0, memory_file(REGION_BYTES, false))])).is_err());

    machine.plug_in();
    let region = VhostUserMemoryRegionInfo::from_guest_region(machine.memory.iter().next().unwrap()).unwrap();
    let too_long = VhostUserMemoryRegionInfo { memory_size: 2 * REGION_BYTES, ..region };
    assert!(machine.request(|frontend| frontend.set_mem_table(&[too_long])).is_err());

    // Where the kernel has huge pages at all.
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING | MemfdFlags::HUGETLB;
    if let Ok(huge) = memfd_create("guest", flags) {
        ftruncate(&huge, 2 << 20).unwrap();
        fcntl_add_seals(&huge, SealFlags::SHRINK).unwrap();
        machine.plug_in();
        let huge =
            VhostUserMemoryRegionInfo { memory_size: 2 << 20, mmap_handle: huge.as_raw_fd(), ..region };
        assert!(machine.request(|frontend| frontend.set_mem_table(&[huge])).is_err());
    }

    machine.plug_in();
    let channel = machine.boot();
    machine.assert_carries(channel);
}
