//! The guest, as the device sees it.
//!
//! Our driver makes only plain buffers. So the device is given descriptor tables of its own, into which each buffer
//! is copied as it is offered: whole, cut into pieces, or corrupted. The rings and the buffers are the driver's.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use fastrand::Rng;
use ringway_vsock::packet::HEADER_BYTES;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost_vsock_backend::direct::{self, QueueState};
use vhost_vsock_backend::{Device, QUEUES};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};

use crate::driver::{INDIRECT, NEXT, WRITE, write_descriptor};
use crate::engine::Plug;

const RECEIVE: usize = 0;
const PAGE: u64 = 4096;

/// Each queue has so many bytes from here: a page for its table, and then an indirect table for each descriptor.
const TABLES: u64 = 1 << 32;
const TABLES_BYTES: u64 = 64 << 10;
const MAX_PIECES: u16 = 8;

pub struct Machine {
    /// Which attachment of the run this is.
    pub serial: u32,
    /// Something has happened that may end the session.
    pub is_harmed: bool,
    /// The queue whose next buffer is to be corrupted.
    pub sabotage: Option<usize>,
    /// Where each queue is, while it is stopped.
    stopped: [Option<QueueState>; QUEUES],
    plug: Plug,
    tables: Arc<File>,
    memory: Arc<GuestMemoryMmap>,
    copied: [u16; QUEUES],
    most_pieces: u16,
    most_receive_bytes: u32,
}

fn table(index: usize) -> u64 {
    TABLES + index as u64 * TABLES_BYTES
}

fn is_signalled(mut eventfd: &File) -> bool {
    eventfd.read(&mut [0; 8]).is_ok()
}

/// The driver's memory as regions that meet at random pages, and the tables.
fn map(memory: &Arc<File>, tables: &Arc<File>, random: &mut Rng) -> Arc<GuestMemoryMmap> {
    let (bytes, mut start, mut regions) = (memory.metadata().unwrap().len(), 0, Vec::new());
    while start < bytes {
        // The first buffers are used the most.
        let length = (PAGE * random.u64(1..8 + 4 * start / PAGE)).min(bytes - start);
        regions.push((
            GuestAddress(start),
            length as usize,
            Some(FileOffset::from_arc(memory.clone(), start)),
        ));
        start += length;
    }
    let file = FileOffset::from_arc(tables.clone(), 0);
    regions.push((GuestAddress(TABLES), QUEUES * TABLES_BYTES as usize, Some(file)));
    Arc::new(GuestMemoryMmap::from_ranges_with_files(regions).unwrap())
}

impl Machine {
    /// Its queues are stopped.
    pub fn new(serial: u32, plug: Plug, random: &mut Rng) -> Self {
        let tables = Arc::new(File::from(memfd_create("tables", MemfdFlags::CLOEXEC).unwrap()));
        tables.set_len(QUEUES as u64 * TABLES_BYTES).unwrap();
        Self {
            serial,
            is_harmed: false,
            sabotage: None,
            stopped: [0, 1].map(|index| Some(QueueState { desc_table: table(index), ..plug.queues[index] })),
            memory: map(&plug.memory, &tables, random),
            plug,
            tables,
            copied: [0; QUEUES],
            most_pieces: [1, 2, MAX_PIECES][random.usize(..3)],
            most_receive_bytes: [600, 4096, u32::MAX][random.usize(..3)],
        }
    }

    pub fn is_running(&self) -> bool {
        self.stopped == [None; QUEUES]
    }

    pub fn stop(&mut self, device: &mut Device, index: usize) {
        self.stopped[index] = self.stopped[index].or_else(|| direct::stop(device, index));
    }

    /// Starts the queues that are stopped, with a new memory table.
    pub fn start(&mut self, device: &mut Device, random: &mut Rng) {
        self.memory = map(&self.plug.memory, &self.tables, random);
        for index in 0..QUEUES {
            if let Some(state) = self.stopped[index].take() {
                let (kick, call) = (self.plug.kicks[index].clone(), self.plug.call.clone());
                direct::start(device, index, state, self.memory.clone(), kick, Some(call)).unwrap();
            }
        }
    }

    pub fn take_kick(&self) -> bool {
        self.plug.kicks.iter().filter(|kick| is_signalled(kick)).count() > 0
    }

    pub fn take_call(&self) -> bool {
        is_signalled(&self.plug.call)
    }

    fn short(&self, address: u64) -> u16 {
        self.memory.read_obj(GuestAddress(address)).unwrap()
    }

    /// For each queue, how many buffers have been offered and used.
    pub fn positions(&self) -> [[u16; 2]; QUEUES] {
        self.plug.queues.map(|queue| [queue.avail_ring, queue.used_ring].map(|ring| self.short(ring + 2)))
    }

    /// Call it after each turn of the driver.
    pub fn copy_descriptors(&mut self, random: &mut Rng) {
        for (index, queue) in self.plug.queues.into_iter().enumerate() {
            while self.copied[index] != self.short(queue.avail_ring + 2) {
                let head = self.short(queue.avail_ring + 4 + 2 * u64::from(self.copied[index] % queue.size));
                let place = GuestAddress(queue.desc_table + 16 * u64::from(head));
                let [address, rest]: [u64; 2] = self.memory.read_obj(place).unwrap();
                let (mut length, flags) = (rest as u32, (rest >> 32) as u16);
                if index == RECEIVE && self.most_receive_bytes < length {
                    length =
                        HEADER_BYTES as u32 + random.u32(..=self.most_receive_bytes) * random.u32(..8).min(1);
                }
                match self.sabotage.take_if(|queue| *queue == index) {
                    Some(_) => self.corrupt(index, head, (address, length), flags, random),
                    None => self.cut(index, head, (address, length), flags, random),
                }
                self.copied[index] = self.copied[index].wrapping_add(1);
            }
        }
    }

    fn cut(
        &self,
        index: usize,
        head: u16,
        (mut address, mut left): (u64, u32),
        flags: u16,
        random: &mut Rng,
    ) {
        let pieces = random.u16(1..=self.most_pieces);
        if pieces == 1 {
            return write_descriptor(&self.memory, table(index), head, (address, left), flags, 0);
        }
        let indirect = table(index) + PAGE + 16 * u64::from(MAX_PIECES * head);
        for piece in 0..pieces - 1 {
            // Often within the headers.
            let most = if random.bool() { left.min(30) } else { left };
            let length = random.u32(..=most);
            write_descriptor(&self.memory, indirect, piece, (address, length), flags | NEXT, piece + 1);
            (address, left) = (address + u64::from(length), left - length);
        }
        write_descriptor(&self.memory, indirect, pieces - 1, (address, left), flags, 0);
        write_descriptor(&self.memory, table(index), head, (indirect, 16 * u32::from(pieces)), INDIRECT, 0);
    }

    fn corrupt(&self, index: usize, head: u16, (address, length): (u64, u32), flags: u16, random: &mut Rng) {
        let (piece, flags, next) = match random.u8(..5) {
            0 => ((address, length), flags | NEXT, head),
            1 => ((address, length), flags | NEXT, u16::MAX),
            2 => ((address, length), flags ^ WRITE, 0),
            3 => ((address, u32::MAX), flags, 0),
            _ => ((TABLES - 16, 32), INDIRECT, 0),
        };
        write_descriptor(&self.memory, table(index), head, piece, flags, next);
    }
}
