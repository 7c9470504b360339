//! One split virtqueue, from the driver's side (virtio 1.2, §2.7), with `EVENT_IDX`.
//!
//! Descriptor N always points at buffer N, and no chain is longer than one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use super::memory::{Layout, Memory, QUEUE_SIZE};

/// Both rings are `flags`, `idx`, the entries, and then the index at which their writer wants a signal.
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const AVAILABLE_ENTRY_BYTES: usize = 2;
const USED_ENTRY_BYTES: usize = 8;
const DESCRIPTOR_BYTES: usize = 16;

pub(super) struct Queue {
    pub(super) layout: Layout,
    next_available: u16,
    /// `next_available` when we last decided whether to kick.
    announced: u16,
    next_used: u16,
}

impl Queue {
    pub(super) fn new(memory: &Memory, index: usize, flags: u16) -> Self {
        let queue = Self { layout: Layout::of_queue(index), next_available: 0, announced: 0, next_used: 0 };
        for id in 0..QUEUE_SIZE {
            memory.store(queue.descriptor(id), (queue.layout.buffer(id) as u64).to_le(), Relaxed);
            queue.set_length(memory, id, queue.layout.buffer_bytes as u32);
            memory.store(queue.descriptor(id) + 12, flags.to_le(), Relaxed);
        }
        queue
    }

    fn descriptor(&self, id: u16) -> usize {
        self.layout.descriptors + usize::from(id) * DESCRIPTOR_BYTES
    }

    pub(super) fn set_length(&self, memory: &Memory, id: u16, length: u32) {
        memory.store(self.descriptor(id) + 8, length.to_le(), Relaxed);
    }

    pub(super) fn offer(&mut self, memory: &Memory, ids: impl Iterator<Item = u16>) {
        for id in ids {
            let place = usize::from(self.next_available % QUEUE_SIZE);
            memory.store(
                self.layout.available + ENTRIES + place * AVAILABLE_ENTRY_BYTES,
                id.to_le(),
                Relaxed,
            );
            self.next_available = self.next_available.wrapping_add(1);
        }
        memory.store(self.layout.available + INDEX, self.next_available.to_le(), Release);
    }

    pub(super) fn has_used(&self, memory: &Memory) -> bool {
        u16::from_le(memory.load(self.layout.used + INDEX, Acquire)) != self.next_used
    }

    /// The next buffer that the device is done with, and how much it wrote. The device is trusted, but even so
    /// both are kept within bounds.
    pub(super) fn pop_used(&mut self, memory: &Memory) -> Option<(u16, usize)> {
        self.has_used(memory).then(|| {
            let entry =
                self.layout.used + ENTRIES + usize::from(self.next_used % QUEUE_SIZE) * USED_ENTRY_BYTES;
            let [id, length] = [entry, entry + 4].map(|offset| u32::from_le(memory.load(offset, Relaxed)));
            self.next_used = self.next_used.wrapping_add(1);
            (id as u16 % QUEUE_SIZE, self.layout.buffer_bytes.min(length as usize))
        })
    }

    /// Whether the device has asked to hear of a buffer that was offered since this was last called.
    pub(super) fn needs_kick(&mut self, memory: &Memory) -> bool {
        let (old, new) = (std::mem::replace(&mut self.announced, self.next_available), self.next_available);
        old != new && {
            fence(SeqCst);
            let place = self.layout.used + ENTRIES + usize::from(QUEUE_SIZE) * USED_ENTRY_BYTES;
            u16::from_le(memory.load(place, Relaxed)).wrapping_sub(old) < new.wrapping_sub(old)
        }
    }

    /// Tells the device whether to signal its next used buffer. No is said by naming one that it has passed.
    pub(super) fn ask_for_calls(&self, memory: &Memory, wanted: bool) {
        let place = self.layout.available + ENTRIES + usize::from(QUEUE_SIZE) * AVAILABLE_ENTRY_BYTES;
        memory.store(place, self.next_used.wrapping_sub((!wanted).into()).to_le(), Relaxed);
        if wanted {
            fence(SeqCst);
        }
    }
}
