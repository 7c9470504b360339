//! Everything here is the agent's, but for the frontend.

#[path = "../../../../../agent/src/engine/driver/depth.rs"]
mod depth;
mod frontend;
#[path = "../../../../../agent/src/engine/driver/memory.rs"]
mod memory;
#[path = "../../../../../agent/src/engine/driver/queue.rs"]
mod queue;
#[allow(dead_code, reason = "it names its watches, of which there are none here")]
#[path = "../../../../../agent/src/engine/driver/rings.rs"]
mod rings;

use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use ringway_vsock::Span;

pub use frontend::Plug;
use rings::{DriverRings, Queues};

/// The driver's rings may not be named outside the engine.
pub struct Rings(DriverRings);

impl Rings {
    pub fn new(path: PathBuf) -> Self {
        Self(DriverRings { path, queues: None, generation: 0 })
    }

    /// Makes fresh memory and queues.
    pub fn attach(&mut self) -> Plug {
        self.0.queues.insert(Queues::connect(&self.0.path).unwrap()).frontend.plug()
    }

    pub fn detach(&mut self) {
        self.0.queues = None;
    }
}

impl ringway_vsock::Rings for Rings {
    fn has_filled(&self) -> bool {
        self.0.has_filled()
    }

    fn pop_filled(&mut self, spans: &mut Vec<Span>) -> bool {
        self.0.pop_filled(spans)
    }

    fn release_filled(&mut self) {
        self.0.release_filled();
    }

    fn has_empty(&self) -> bool {
        self.0.has_empty()
    }

    fn pop_empty(&mut self, spans: &mut Vec<Span>) -> bool {
        self.0.pop_empty(spans)
    }

    fn push(&mut self, lengths: &[u32]) {
        self.0.push(lengths);
    }

    fn notify(&mut self, signal: &mut dyn FnMut(BorrowedFd<'_>)) {
        self.0.notify(signal);
    }

    fn arm(&mut self, wants_empty: bool) {
        self.0.arm(wants_empty);
    }

    fn disarm(&mut self) {
        self.0.disarm();
    }
}
