//! The device as one frontend sees it: its features, its configuration and its memory table.

use std::io;
use std::sync::{Arc, OnceLock, mpsc};

use ringway_vsock::GUEST_CID;
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::VhostUserBackend;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use vm_memory::GuestAddressSpace;
use vmm_sys_util::epoll::EventSet;

use super::Courier;
use super::vring::{Memory, Vring};
use crate::bell::Bell;
use crate::change::{Change, Request};
use crate::guard::Guard;
use crate::rings::QUEUES;

/// The largest queue that virtio allows.
const MAX_QUEUE_SIZE: usize = 32_768;

pub(super) struct Backend {
    courier: Courier,
    vrings: OnceLock<Vec<Vring>>,
}

impl Backend {
    pub(super) fn new(courier: Courier) -> Self {
        Self { courier, vrings: OnceLock::new() }
    }

    /// Call this straight after making the daemon, on the same thread.
    pub(super) fn adopt_vrings(&self, needs_bells: bool) -> io::Result<()> {
        let vrings = self.vrings.get_or_init(Vring::take_made);
        for (index, vring) in vrings.iter().enumerate().take(QUEUES) {
            let bell = needs_bells.then(Bell::new).transpose().map_err(|error| {
                io::Error::other(format!("cannot make a ring for its calls (see `ulimit -l`): {error}"))
            })?;
            vring.connect(index, self.courier.clone(), bell);
        }
        Ok(())
    }

    /// Ends every connection, and returns once the device has let go of the guest's memory.
    pub(super) fn reset(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        (self.courier)(Change(Request::Reset { done }));
        let _ = wait.recv();
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        // Some frontends set up the event queue too.
        QUEUES + 1
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn features(&self) -> u64 {
        1 << VIRTIO_F_VERSION_1
            | 1 << VIRTIO_RING_F_EVENT_IDX
            | 1 << VIRTIO_RING_F_INDIRECT_DESC
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::RESET_DEVICE
    }

    fn reset_device(&self) {
        self.reset();
    }

    /// Each vring is told too.
    fn set_event_idx(&self, _enabled: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let config = GUEST_CID.to_le_bytes();
        config.get(offset as usize..offset as usize + size as usize).unwrap_or_default().to_vec()
    }

    fn update_memory(&self, memory: Memory) -> io::Result<()> {
        // Single regions are never added or removed, so the whole table is new.
        let guard = Arc::new(Guard::new(memory.memory().into_inner()));
        self.vrings.get().into_iter().flatten().for_each(|vring| vring.move_to(guard.clone()));
        Ok(())
    }

    /// No worker threads: the device's owner waits on the kicks.
    fn queues_per_thread(&self) -> Vec<u64> {
        Vec::new()
    }

    fn handle_event(
        &self,
        _event: u16,
        _events: EventSet,
        _vrings: &[Vring],
        _thread: usize,
    ) -> io::Result<()> {
        Err(io::Error::other("this device has no worker threads"))
    }
}
