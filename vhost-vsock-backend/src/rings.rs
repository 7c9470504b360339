//! The device's pair of queues. It works only while both run.

use std::os::fd::{AsFd, BorrowedFd};

use ringway_vsock::{Rings, Span};
use virtio_queue::QueueState;

use crate::limits::MAX_BATCH_DESCRIPTORS;
use crate::queue::{Fault, Virtqueue};

/// The guest's receive and transmit queues. The third, for events, is never used.
pub const QUEUES: usize = 2;
const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;

#[derive(Default)]
pub struct DeviceRings {
    queues: [Option<Virtqueue>; QUEUES],
    /// Where each queue last stopped.
    stopped_at: [Option<QueueState>; QUEUES],
    /// A broken queue stays, so that the memory of any span on loan stays mapped.
    is_broken: [bool; QUEUES],
    fault: Option<Fault>,
    /// Descriptors read from each queue in this batch, and from both since that was last asked.
    batch_descriptors: [usize; QUEUES],
    descriptors: u64,
}

impl DeviceRings {
    /// The eventfd on which the guest signals queue `index`, while that runs. There is no need to read it.
    pub fn kick(&self, index: usize) -> Option<BorrowedFd<'_>> {
        self.queues[index].as_ref().map(|queue| queue.kick.as_fd())
    }

    /// What has broken the device since this was last asked. Its connections should then be forgotten.
    pub fn take_fault(&mut self) -> Option<Fault> {
        self.fault.take()
    }

    /// How many descriptors have been read since this was last asked.
    pub fn take_descriptor_count(&mut self) -> u64 {
        std::mem::take(&mut self.descriptors)
    }

    /// Says whether the queue carries on from where it stopped.
    pub(crate) fn start(&mut self, index: usize, queue: Virtqueue) -> bool {
        let resumes = self.stopped_at[index].take() == Some(queue.state());
        self.is_broken[index] = false;
        self.note(index, queue.check());
        self.queues[index] = Some(queue);
        resumes
    }

    pub(crate) fn stop(&mut self, index: usize) -> Option<QueueState> {
        let mut queue = self.queues[index].take()?;
        if !self.is_broken[index] {
            // Whoever serves the queue next may expect kicks.
            queue.ask_for_kicks(true);
        }
        self.stopped_at[index] = Some(queue.state());
        self.stopped_at[index]
    }

    fn is_working(&self) -> bool {
        self.is_broken == [false; QUEUES] && self.queues.iter().all(Option::is_some)
    }

    fn working(&mut self, index: usize) -> Option<&mut Virtqueue> {
        if self.is_working() { self.queues[index].as_mut() } else { None }
    }

    fn note<T: Default>(&mut self, index: usize, result: Result<T, Fault>) -> T {
        result.unwrap_or_else(|fault| {
            (self.is_broken[index], self.fault) = (true, Some(fault));
            T::default()
        })
    }

    fn has_available(&self, index: usize) -> bool {
        self.is_working() && self.queues[index].as_ref().is_some_and(Virtqueue::has_available)
    }

    fn pop(&mut self, index: usize, spans: &mut Vec<Span>) -> bool {
        // The rest is still available, and so is taken in the next batch.
        if self.batch_descriptors[index] >= MAX_BATCH_DESCRIPTORS {
            return false;
        }
        let popped = self.working(index).map_or(Ok(0), |queue| queue.pop(index == RECEIVE, spans));
        let descriptors = self.note(index, popped);
        self.batch_descriptors[index] += descriptors;
        self.descriptors += descriptors as u64;
        descriptors > 0
    }

    fn give_back(&mut self, index: usize, lengths: impl Iterator<Item = u32>) {
        let given = self.queues[index].as_mut().map_or(Ok(()), |queue| queue.give_back(lengths));
        self.note(index, given);
    }
}

impl Rings for DeviceRings {
    fn has_filled(&self) -> bool {
        self.has_available(TRANSMIT)
    }

    fn pop_filled(&mut self, spans: &mut Vec<Span>) -> bool {
        self.pop(TRANSMIT, spans)
    }

    fn release_filled(&mut self) {
        self.batch_descriptors[TRANSMIT] = 0;
        self.give_back(TRANSMIT, std::iter::repeat(0));
    }

    fn has_empty(&self) -> bool {
        self.has_available(RECEIVE)
    }

    fn pop_empty(&mut self, spans: &mut Vec<Span>) -> bool {
        self.pop(RECEIVE, spans)
    }

    fn push(&mut self, lengths: &[u32]) {
        self.give_back(RECEIVE, lengths.iter().copied());
    }

    fn notify(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>)) {
        self.batch_descriptors[RECEIVE] = 0;
        for queue in self.queues.iter_mut().flatten() {
            if queue.needs_signal() {
                queue.call.iter().for_each(|call| signal(call.as_fd()));
                queue.bell.iter().for_each(|bell| bell.ring());
            }
        }
    }

    fn arm(&mut self, wants_empty: bool) {
        for (index, wanted) in [(RECEIVE, wants_empty), (TRANSMIT, true)] {
            if let Some(queue) = self.working(index).filter(|_| wanted) {
                queue.ask_for_kicks(true);
            }
        }
    }

    fn disarm(&mut self) {
        for index in [RECEIVE, TRANSMIT] {
            if let Some(queue) = self.working(index) {
                queue.ask_for_kicks(false);
            }
        }
    }
}
