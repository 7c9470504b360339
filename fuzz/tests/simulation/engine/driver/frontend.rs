//! Stands in for the agent's vhost-user frontend: what that would send, this hands over.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::event::{EventfdFlags, eventfd};
use vhost_vsock_backend::direct::QueueState;

use super::memory::{Layout, Memory, QUEUE_SIZE, QUEUES};

pub struct Plug {
    pub memory: Arc<File>,
    pub queues: [QueueState; QUEUES],
    pub kicks: [Arc<File>; QUEUES],
    pub call: Arc<File>,
}

pub(super) struct Frontend {
    pub(super) kicks: [Arc<File>; QUEUES],
    call: Arc<File>,
    memory: OnceCell<Arc<File>>,
}

impl Frontend {
    pub(super) fn connect(_: &Path) -> io::Result<Self> {
        let event =
            || eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map(|it| Arc::new(it.into()));
        Ok(Self { kicks: [event()?, event()?], call: event()?, memory: OnceCell::new() })
    }

    pub(super) fn start(&self, memory: &Memory) -> Result<(), &'static str> {
        let file = memory.0.file_offset().ok_or("the memory is no file")?.arc();
        self.memory.set(file.clone()).map_err(|_| "it has started already")
    }

    pub(super) fn plug(&self) -> Plug {
        let queues = [0, 1].map(Layout::of_queue).map(|layout| QueueState {
            max_size: QUEUE_SIZE,
            size: QUEUE_SIZE,
            event_idx_enabled: true,
            ready: true,
            desc_table: layout.descriptors as u64,
            avail_ring: layout.available as u64,
            used_ring: layout.used as u64,
            ..QueueState::default()
        });
        Plug {
            memory: self.memory.get().unwrap().clone(),
            queues,
            kicks: self.kicks.clone(),
            call: self.call.clone(),
        }
    }
}
