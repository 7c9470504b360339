//! The memory that the driver shares: two queues, and a fixed buffer for each of their descriptors.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering;

use ringway_vsock::Span;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vm_memory::{AtomicAccess, Bytes, FileOffset, MmapRegion, VolatileMemory};

pub(super) const QUEUES: usize = 2;
pub(super) const QUEUE_SIZE: u16 = 256;

/// The size of each queue's buffers, with room for headers. Being no power of two also spreads their starts over the
/// cache. Receive buffers are used in turn, so they are small; of the transmit buffers, the same few are reused.
const BUFFER_BYTES: [usize; QUEUES] = [(16 << 10) + 64, (64 << 10) + 64];

/// Each part of a queue has a page to itself.
const PART_BYTES: usize = 4096;

/// Where queue `index` starts, which is where the one before it ends.
fn queue_start(index: usize) -> usize {
    let queue_bytes =
        |buffer: usize| (3 * PART_BYTES + usize::from(QUEUE_SIZE) * buffer).next_multiple_of(PART_BYTES);
    BUFFER_BYTES.into_iter().take(index).map(queue_bytes).sum()
}

/// Where one queue's parts lie. An offset is also a guest-physical address.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) descriptors: usize,
    pub(super) available: usize,
    pub(super) used: usize,
    pub(super) buffer_bytes: usize,
}

impl Layout {
    pub(super) fn of_queue(index: usize) -> Self {
        let (start, buffer_bytes) = (queue_start(index), BUFFER_BYTES[index]);
        Self { descriptors: start, available: start + PART_BYTES, used: start + 2 * PART_BYTES, buffer_bytes }
    }

    pub(super) fn buffer(&self, id: u16) -> usize {
        self.used + PART_BYTES + usize::from(id) * self.buffer_bytes
    }
}

/// Its pages cost nothing until they are used.
pub(super) struct Memory(pub(super) MmapRegion);

impl Memory {
    pub(super) fn new() -> io::Result<Self> {
        let file =
            File::from(memfd_create("ringway-rings", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.set_len(queue_start(QUEUES) as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        MmapRegion::from_file(FileOffset::new(file, 0), queue_start(QUEUES))
            .map(Self)
            .map_err(io::Error::other)
    }

    pub(super) fn load<T: AtomicAccess>(&self, offset: usize, order: Ordering) -> T {
        self.0
            .as_volatile_slice()
            .load(offset, order)
            .expect("a queue's fields are aligned and in its memory")
    }

    pub(super) fn store<T: AtomicAccess>(&self, offset: usize, value: T, order: Ordering) {
        self.0
            .as_volatile_slice()
            .store(value, offset, order)
            .expect("a queue's fields are aligned and in its memory");
    }

    /// Only for the rings to lend.
    pub(super) fn span(&self, offset: usize, length: usize) -> Span {
        // SAFETY: the whole region is mapped for reading and writing and never borrowed. It is unmapped only
        // between the relay's turns, when nothing is on loan.
        unsafe { Span::new(self.0.as_ptr(), self.0.size()) }.part(offset, length)
    }
}
