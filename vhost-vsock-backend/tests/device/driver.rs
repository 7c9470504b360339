//! A split virtqueue whose chains may have any shape.

use std::collections::HashMap;

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::EventFd;

pub const SIZE: u16 = 64;
pub const NEXT: u16 = VRING_DESC_F_NEXT as u16;
pub const WRITE: u16 = VRING_DESC_F_WRITE as u16;
pub const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;

/// An address and a length.
pub type Piece = (u64, u32);

pub struct Queue {
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    pub kick: EventFd,
    pub call: EventFd,
    tables: u64,
    pub next_available: u16,
    next_used: u16,
    next_descriptor: u16,
    chains: HashMap<u16, Vec<Piece>>,
}

pub fn write_descriptor(
    memory: &GuestMemoryMmap,
    table: u64,
    index: u16,
    piece: Piece,
    flags: u16,
    next: u16,
) {
    let bytes =
        [&piece.0.to_le_bytes()[..], &piece.1.to_le_bytes(), &flags.to_le_bytes(), &next.to_le_bytes()];
    memory.write_slice(&bytes.concat(), GuestAddress(table + 16 * u64::from(index))).unwrap();
}

impl Queue {
    /// A queue in the 128 KiB from `base`, whose indexes start at `first`.
    pub fn new(memory: &GuestMemoryMmap, base: u64, first: u16) -> Self {
        let (available, used) = (base + 0x1000, base + 0x2000);
        memory.write_slice(&[0; 0x3000], GuestAddress(base)).unwrap();
        for ring in [available, used] {
            memory.write_obj(first, GuestAddress(ring + 2)).unwrap();
        }
        let event = || EventFd::new(vmm_sys_util::eventfd::EFD_NONBLOCK).unwrap();
        Self {
            descriptors: base,
            available,
            used,
            kick: event(),
            call: event(),
            tables: base + 0x3000,
            next_available: first,
            next_used: first,
            next_descriptor: 0,
            chains: HashMap::new(),
        }
    }

    /// Descriptors are taken out of order, and come round again after `SIZE`.
    fn take_descriptor(&mut self) -> u16 {
        self.next_descriptor = (self.next_descriptor + 27) % SIZE;
        self.next_descriptor
    }

    /// Offers one chain. Its first `direct` pieces are in the queue's table, and the rest in an indirect one.
    pub fn offer(&mut self, memory: &GuestMemoryMmap, pieces: &[Piece], direct: usize, flags: u16) {
        let (near, far) = pieces.split_at(direct.min(pieces.len()));
        let head = self.take_descriptor();
        let mut index = head;
        for (position, &piece) in near.iter().enumerate() {
            let is_last = position + 1 == pieces.len();
            let next = if is_last { 0 } else { self.take_descriptor() };
            write_descriptor(
                memory,
                self.descriptors,
                index,
                piece,
                if is_last { flags } else { flags | NEXT },
                next,
            );
            index = next;
        }
        if !far.is_empty() {
            let table = self.tables + 1024 * u64::from(head);
            for (position, &piece) in (0..).zip(far) {
                let more = if usize::from(position) + 1 == far.len() { 0 } else { NEXT };
                write_descriptor(memory, table, position, piece, flags | more, position + 1);
            }
            write_descriptor(memory, self.descriptors, index, (table, 16 * far.len() as u32), INDIRECT, 0);
        }
        self.chains.insert(head, pieces.to_vec());
        self.offer_head(memory, head);
    }

    pub fn offer_head(&mut self, memory: &GuestMemoryMmap, head: u16) {
        memory
            .write_obj(head, GuestAddress(self.available + 4 + 2 * u64::from(self.next_available % SIZE)))
            .unwrap();
        self.next_available = self.next_available.wrapping_add(1);
        memory.write_obj(self.next_available, GuestAddress(self.available + 2)).unwrap();
    }

    /// What the device wrote into the next chain that it has used.
    pub fn take_used(&mut self, memory: &GuestMemoryMmap) -> Option<Vec<u8>> {
        if memory.read_obj::<u16>(GuestAddress(self.used + 2)).unwrap() == self.next_used {
            return None;
        }
        let entry = GuestAddress(self.used + 4 + 8 * u64::from(self.next_used % SIZE));
        let [head, length]: [u32; 2] = memory.read_obj(entry).unwrap();
        self.next_used = self.next_used.wrapping_add(1);
        let mut bytes = Vec::new();
        for (address, length) in self.chains.remove(&(head as u16)).expect("the chain was offered") {
            let mut piece = vec![0; length as usize];
            memory.read_slice(&mut piece, GuestAddress(address)).unwrap();
            bytes.extend(piece);
        }
        assert!(length as usize <= bytes.len());
        bytes.truncate(length as usize);
        Some(bytes)
    }

    /// Whether a driver would kick for the chain that it has just offered.
    pub fn would_kick(&self, memory: &GuestMemoryMmap, event_idx: bool) -> bool {
        let read = |address| memory.read_obj::<u16>(GuestAddress(address)).unwrap();
        match event_idx {
            true => read(self.used + 4 + 8 * u64::from(SIZE)) == self.next_available.wrapping_sub(1),
            false => read(self.used) == 0,
        }
    }

    /// Asks for, or declines, a call for the next used chain.
    pub fn want_call(&self, memory: &GuestMemoryMmap, event_idx: bool, wanted: bool) {
        let (address, value) = match event_idx {
            true => (self.available + 4 + 2 * u64::from(SIZE), self.next_used.wrapping_sub((!wanted).into())),
            false => (self.available, (!wanted).into()),
        };
        memory.write_obj(value, GuestAddress(address)).unwrap();
    }
}
