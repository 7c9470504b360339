//! The driver's pair of queues, as an endpoint wants them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use ringway_vsock::{Rings, Span};
use virtio_bindings::virtio_ring::VRING_DESC_F_WRITE;

use super::depth::Depth;
use super::frontend::Frontend;
use super::memory::{Memory, QUEUE_SIZE};
use super::queue::Queue;

pub(in crate::engine) struct DriverRings {
    /// The backend's socket.
    pub(super) path: PathBuf,
    /// `None` while there is no backend. Each backend gets fresh memory.
    pub(super) queues: Option<Queues>,
    /// That of the watches on the present backend.
    pub(super) generation: u32,
}

pub(super) struct Queues {
    pub(super) frontend: Frontend,
    memory: Memory,
    receive: Queue,
    transmit: Queue,
    /// Receive buffers on loan.
    filled: Vec<u16>,
    /// Those that are kept back, with the one most likely to be in the cache last.
    spare: Vec<u16>,
    depth: Depth,
    /// Transmit buffers on loan.
    claimed: Vec<u16>,
    /// Transmit buffers that are ours, with the one most likely to be in the cache last.
    free: Vec<u16>,
}

impl Queues {
    pub(super) fn connect(path: &Path) -> io::Result<Self> {
        let (frontend, memory) = (Frontend::connect(path)?, Memory::new()?);
        let (receive, transmit) =
            (Queue::new(&memory, 0, VRING_DESC_F_WRITE as u16), Queue::new(&memory, 1, 0));
        let (free, depth) = (Vec::from_iter((0..QUEUE_SIZE).rev()), Depth::new());
        let (filled, spare, claimed) = (Vec::new(), free.clone(), Vec::new());
        let mut queues = Self { frontend, memory, receive, transmit, filled, spare, depth, claimed, free };
        queues.top_up();
        queues.frontend.start(&queues.memory).map_err(io::Error::other)?;
        Ok(queues)
    }

    fn top_up(&mut self) {
        let kept = (usize::from(QUEUE_SIZE) - self.depth.buffers).min(self.spare.len());
        self.receive.offer(&self.memory, self.spare.drain(kept..));
    }

    fn reclaim(&mut self) {
        while self.free.len() + self.claimed.len() < usize::from(QUEUE_SIZE)
            && let Some((id, _)) = self.transmit.pop_used(&self.memory)
        {
            self.free.push(id);
        }
    }
}

impl Rings for DriverRings {
    fn has_filled(&self) -> bool {
        self.queues.as_ref().is_some_and(|queues| queues.receive.has_used(&queues.memory))
    }

    fn pop_filled(&mut self, spans: &mut Vec<Span>) -> bool {
        let Some(queues) = &mut self.queues else { return false };
        let Some((id, length)) = queues.receive.pop_used(&queues.memory) else { return false };
        queues.filled.push(id);
        spans.push(queues.memory.span(queues.receive.layout.buffer(id), length));
        true
    }

    fn release_filled(&mut self) {
        if let Some(queues) = self.queues.as_mut().filter(|queues| !queues.filled.is_empty()) {
            queues.depth.note_batch(queues.filled.len());
            queues.spare.append(&mut queues.filled);
            queues.top_up();
        }
    }

    fn has_empty(&self) -> bool {
        self.queues
            .as_ref()
            .is_some_and(|queues| !queues.free.is_empty() || queues.transmit.has_used(&queues.memory))
    }

    fn pop_empty(&mut self, spans: &mut Vec<Span>) -> bool {
        let Some(queues) = &mut self.queues else { return false };
        if queues.claimed.is_empty() || queues.free.is_empty() {
            queues.reclaim();
        }
        let Some(id) = queues.free.pop() else { return false };
        queues.claimed.push(id);
        let layout = &queues.transmit.layout;
        spans.push(queues.memory.span(layout.buffer(id), layout.buffer_bytes));
        true
    }

    fn push(&mut self, lengths: &[u32]) {
        let Some(queues) = &mut self.queues else { return };
        for (&id, &length) in queues.claimed.iter().zip(lengths) {
            queues.transmit.set_length(&queues.memory, id, length);
        }
        queues.free.extend(queues.claimed.drain(lengths.len()..).rev());
        queues.transmit.offer(&queues.memory, queues.claimed.drain(..));
    }

    fn notify(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>)) {
        let Some(queues) = &mut self.queues else { return };
        for (queue, kick) in
            [&mut queues.receive, &mut queues.transmit].into_iter().zip(&queues.frontend.kicks)
        {
            if queue.needs_kick(&queues.memory) {
                signal(kick.as_fd());
            }
        }
    }

    fn arm(&mut self, wants_empty: bool) {
        if let Some(queues) = &self.queues {
            queues.transmit.ask_for_calls(&queues.memory, wants_empty);
            queues.receive.ask_for_calls(&queues.memory, true);
        }
    }

    fn disarm(&mut self) {
        if let Some(queues) = &self.queues {
            queues.transmit.ask_for_calls(&queues.memory, false);
            queues.receive.ask_for_calls(&queues.memory, false);
        }
    }
}
