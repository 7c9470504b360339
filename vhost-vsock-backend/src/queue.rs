//! One running split virtqueue, from the device's side.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ringway_vsock::Span;
use ringway_vsock::limits::MAX_SPANS;
use ringway_vsock::packet::HEADER_BYTES;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{Queue, QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use crate::bell::Bell;
use crate::guard::Guard;
use crate::memory;

/// How a driver broke the rules of a queue. The device then does nothing until the queue is started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("a queue lies outside guest memory")]
    QueueOutsideMemory,
    #[error("a queue offers more buffers than it has places")]
    Overrun,
    #[error("a descriptor chain loops, or names a descriptor or table that does not exist")]
    BrokenChain,
    #[error("a descriptor chain has more than {MAX_SPANS} pieces")]
    LongChain,
    #[error("a buffer lies outside guest memory")]
    BufferOutsideMemory,
    #[error("a receive buffer is read-only, or a transmit buffer write-only")]
    WrongDirection,
    #[error("a receive buffer has no room for a packet header")]
    SmallBuffer,
    #[error("the file of the guest's memory has shrunk, or has no room for a page")]
    MemoryLost,
}

pub(crate) struct Virtqueue {
    queue: Queue,
    memory: Arc<GuestMemoryMmap>,
    pub(crate) kick: Arc<File>,
    pub(crate) call: Option<Arc<File>>,
    /// Takes the place of `call`, if the frontend is not ours.
    pub(crate) bell: Option<Arc<Bell>>,
    /// For memory that a frontend has shared.
    pub(crate) guard: Option<Arc<Guard>>,
    /// The heads of the chains on loan, in order.
    heads: Vec<u16>,
    used_since_notice: bool,
    /// The call descriptor is new, and a signal on the old one may have gone unheard.
    owes_signal: bool,
}

impl Virtqueue {
    pub(crate) fn new(
        queue: Queue,
        memory: Arc<GuestMemoryMmap>,
        kick: Arc<File>,
        call: Option<Arc<File>>,
    ) -> Self {
        Self {
            queue,
            memory,
            kick,
            call,
            bell: None,
            guard: None,
            heads: Vec::new(),
            used_since_notice: false,
            owes_signal: true,
        }
    }

    pub(crate) fn state(&self) -> QueueState {
        self.queue.state()
    }

    pub(crate) fn check(&self) -> Result<(), Fault> {
        self.queue.is_valid(&*self.memory).then_some(()).ok_or(Fault::QueueOutsideMemory)
    }

    /// Whether [`pop`](Self::pop) has a chain to give, or a fault.
    pub(crate) fn has_available(&self) -> bool {
        let index = self.queue.avail_idx(&*self.memory, Ordering::Acquire);
        index.is_ok_and(|index| index.0 != self.queue.next_avail()) || self.has_lost_memory()
    }

    fn has_lost_memory(&self) -> bool {
        self.guard.as_deref().is_some_and(Guard::is_lost)
    }

    /// Appends the spans of the next chain, and says how many descriptors it has: 0 if there is none. It must be
    /// all writable, or all readable.
    pub(crate) fn pop(&mut self, is_writable: bool, spans: &mut Vec<Span>) -> Result<usize, Fault> {
        let walked = self.walk(is_writable, spans);
        if self.has_lost_memory() { Err(Fault::MemoryLost) } else { walked }
    }

    fn walk(&mut self, is_writable: bool, spans: &mut Vec<Span>) -> Result<usize, Fault> {
        let Some(chain) = self.queue.iter(&*self.memory).map_err(|_| Fault::Overrun)?.next() else {
            return Ok(0);
        };
        if self.heads.len() == usize::from(self.queue.size()) {
            return Err(Fault::Overrun);
        }
        self.heads.push(chain.head_index());
        let (first_span, mut descriptors, mut bytes, mut is_whole) = (spans.len(), 0, 0, false);
        for descriptor in chain {
            descriptors += 1;
            if descriptor.is_write_only() != is_writable {
                return Err(Fault::WrongDirection);
            }
            memory::resolve(&self.memory, descriptor.addr(), descriptor.len() as usize, spans)
                .ok_or(Fault::BufferOutsideMemory)?;
            if descriptors > MAX_SPANS || spans.len() - first_span > MAX_SPANS {
                return Err(Fault::LongChain);
            }
            bytes += descriptor.len() as usize;
            // The iterator just stops at anything malformed.
            is_whole = !descriptor.has_next();
        }
        if !is_whole {
            Err(Fault::BrokenChain)
        } else if is_writable && bytes < HEADER_BYTES {
            Err(Fault::SmallBuffer)
        } else {
            Ok(descriptors)
        }
    }

    /// Ends the loan. The first chains are used, with these lengths written; the rest will be popped again.
    pub(crate) fn give_back(&mut self, lengths: impl Iterator<Item = u32>) -> Result<(), Fault> {
        let mut heads = self.heads.drain(..);
        for (length, head) in lengths.zip(&mut heads) {
            self.queue.add_used(&*self.memory, head, length).map_err(|_| Fault::BrokenChain)?;
            self.used_since_notice = true;
        }
        self.queue.set_next_avail(self.queue.next_avail().wrapping_sub(heads.len() as u16));
        Ok(())
    }

    /// Whether the driver wants to hear of the chains used since this was last asked.
    pub(crate) fn needs_signal(&mut self) -> bool {
        let asked = std::mem::take(&mut self.used_since_notice)
            && self.queue.needs_notification(&*self.memory).unwrap_or(true)
            && (self.queue.event_idx_enabled() || !self.declines_interrupts());
        std::mem::take(&mut self.owes_signal) || asked
    }

    fn declines_interrupts(&self) -> bool {
        let flags = self.memory.load::<u16>(GuestAddress(self.queue.avail_ring()), Ordering::Relaxed);
        flags.is_ok_and(|flags| u32::from(u16::from_le(flags)) & VRING_AVAIL_F_NO_INTERRUPT != 0)
    }

    /// Tells the driver whether to kick for its next buffer. The queue was checked, so these writes cannot fail.
    pub(crate) fn ask_for_kicks(&mut self, wanted: bool) {
        if wanted {
            let _ = self.queue.enable_notification(&*self.memory);
        } else if self.queue.event_idx_enabled() {
            // `avail_event` follows the used ring's flags, index and entries. The driver has passed this one.
            let avail_event = GuestAddress(self.queue.used_ring() + 4 + 8 * u64::from(self.queue.size()));
            let _ = self.memory.store(
                self.queue.next_avail().wrapping_sub(1).to_le(),
                avail_event,
                Ordering::Relaxed,
            );
        } else {
            let _ = self.queue.disable_notification(&*self.memory);
        }
    }
}
