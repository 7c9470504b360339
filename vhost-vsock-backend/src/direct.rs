//! A frontend's requests with no socket and no thread, for a caller that has both the device and the guest's memory.
//! The fuzz targets and the simulation are such callers. As for [`apply`], nothing may be on loan.

use std::fs::File;
use std::sync::{Arc, mpsc};

use virtio_queue::Queue;
pub use virtio_queue::{Error, QueueState};
use vm_memory::GuestMemoryMmap;

use crate::Device;
use crate::change::{Change, Request, apply};
use crate::queue::Virtqueue;

/// `kick` and `call` are non-blocking eventfds.
pub fn start(
    device: &mut Device,
    index: usize,
    state: QueueState,
    memory: Arc<GuestMemoryMmap>,
    kick: Arc<File>,
    call: Option<Arc<File>>,
) -> Result<(), Error> {
    let queue = Box::new(Virtqueue::new(Queue::try_from(state)?, memory, kick, call));
    apply(device, Change(Request::Start { index, queue }));
    Ok(())
}

/// Says where the queue stopped, if it was running.
pub fn stop(device: &mut Device, index: usize) -> Option<QueueState> {
    let (answer, answered) = mpsc::sync_channel(1);
    apply(device, Change(Request::Stop { index, answer }));
    answered.try_recv().ok()
}

pub fn reset(device: &mut Device) {
    apply(device, Change(Request::Reset { done: mpsc::sync_channel(1).0 }));
}
