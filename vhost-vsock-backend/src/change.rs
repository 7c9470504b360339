//! What the frontend's requests mean for the thread that owns the device.

use std::sync::mpsc::SyncSender;

use virtio_queue::QueueState;

use crate::Device;
use crate::queue::Virtqueue;

/// The server may be waiting for an answer. Dropping a change releases it too.
pub struct Change(pub(crate) Request);

pub(crate) enum Request {
    Start {
        index: usize,
        queue: Box<Virtqueue>,
    },
    /// The answer says where the queue stopped. After it, the queue's memory is not touched.
    Stop {
        index: usize,
        answer: SyncSender<QueueState>,
    },
    /// The frontend has reset the device, or is gone.
    Reset {
        done: SyncSender<()>,
    },
}

impl Change {
    /// Whether the guest's connections end with this change. What it sent before should be read first.
    pub fn ends_connections(&self) -> bool {
        matches!(self.0, Request::Reset { .. })
    }
}

/// Call this with nothing on loan from the device. It may replace or close the kick and call descriptors.
pub fn apply(device: &mut Device, change: Change) {
    match change.0 {
        Request::Start { index, queue } => {
            if device.rings_mut().start(index, *queue) {
                // A paused guest carries on. One that was reset, and happens to be at the same place, says so.
                device.confirm_all();
            } else {
                device.forget_all();
            }
        }
        Request::Stop { index, answer } => {
            if let Some(state) = device.rings_mut().stop(index) {
                let _ = answer.send(state);
            }
        }
        Request::Reset { done } => {
            *device.rings_mut() = Default::default();
            device.forget_all();
            let _ = done.send(());
        }
    }
}
