//! The vhost-user device: two virtqueues, served by one thread.

use std::io;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use fuse_backend_rs::api::server::Server;
use fuse_backend_rs::transport::{Reader, VirtioFsWriter};
use vhost::vhost_user::{self, Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{Error, VhostUserBackend, VhostUserDaemon, VringMutex, VringState, VringT};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_queue::{DescriptorChain, QueueOwnedT};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier};

use crate::changes::Echo;
use crate::fuse::Fuse;
use crate::limits;
use crate::output::Output;
use crate::share::Share;

/// The high-priority queue, which carries `FORGET`, and one request queue.
const QUEUES: usize = 2;

type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

/// Serves the first frontend that connects, until it leaves.
///
/// The frontend supplies the configuration space: the tag, and that there is one request queue.
pub fn serve(share: Share, listener: UnixListener) -> io::Result<()> {
    let failure = |error: Error| io::Error::other(error.to_string());
    let memory = Memory::new(GuestMemoryMmap::new());
    let fuse = Arc::new(Fuse::new(share));
    let (server, echo) = (Server::new(fuse.clone()), Server::new(Echo(fuse.clone())));
    let device = Arc::new(Device { fuse, server, echo, output: Server::new(Output), memory: memory.clone() });
    let mut daemon = VhostUserDaemon::new("ringway-vhost".into(), device, memory).map_err(failure)?;
    listener.set_nonblocking(false)?;
    daemon.start(&mut Listener::from(listener)).map_err(failure)?;
    match daemon.wait() {
        Err(Error::HandleRequest(vhost_user::Error::Disconnected | vhost_user::Error::PartialMessage)) => {
            Ok(())
        }
        ended => ended.map_err(failure),
    }
}

struct Device {
    fuse: Arc<Fuse>,
    server: Server<Arc<Fuse>>,
    echo: Server<Echo>,
    output: Server<Output>,
    /// Shared with the daemon, which replaces what it holds.
    memory: Memory,
}

impl Device {
    /// Serves one request, and says whether to look for another.
    fn serve_next(&self, vring: &mut VringState) -> Result<bool, virtio_queue::Error> {
        let memory = self.memory.memory();
        let mut chain = vring.get_queue_mut().iter(&*memory)?.next();
        if chain.is_none() {
            // The guest may have added one before it saw that we want to hear of it.
            vring.enable_notification()?;
            chain = vring.get_queue_mut().iter(&*memory)?.next();
        }
        let Some(chain) = chain else { return Ok(false) };
        vring.add_used(chain.head_index(), self.answer(&memory, chain).unwrap_or(0))?;
        if vring.needs_notification()? {
            // It fails only if the frontend has stopped reading.
            let _ = vring.signal_used_queue();
        }
        Ok(true)
    }

    /// The length of the answer. A malformed request has none.
    fn answer(&self, memory: &GuestMemoryMmap, chain: DescriptorChain<&GuestMemoryMmap>) -> Option<u32> {
        let request = Reader::from_descriptor_chain(memory, chain.clone()).ok()?;
        // Descriptors may overlap, so a request can claim to be far larger than the guest's memory.
        if request.available_bytes() > limits::REQUEST_BYTES {
            return None;
        }
        let reply = VirtioFsWriter::new(memory, chain).ok()?.into();
        // A guest that changes the header after this deceives only itself.
        let header = request.clone().read_obj().ok()?;
        let length = if Output::claims(&header) {
            self.output.handle_message(request, reply, None, None)
        } else if Echo::claims(&self.fuse, &header) {
            self.echo.handle_message(request, reply, None, None)
        } else {
            self.server.handle_message(request, reply, None, None)
        };
        length.ok()?.try_into().ok()
    }
}

impl VhostUserBackend for Device {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        QUEUES
    }

    fn max_queue_size(&self) -> usize {
        limits::QUEUE_SIZE
    }

    fn features(&self) -> u64 {
        1 << VIRTIO_F_VERSION_1
            | 1 << VIRTIO_RING_F_INDIRECT_DESC
            | 1 << VIRTIO_RING_F_EVENT_IDX
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ | VhostUserProtocolFeatures::REPLY_ACK
    }

    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, _: Memory) -> io::Result<()> {
        Ok(())
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        new_event_consumer_and_notifier(EventFlag::NONBLOCK).ok()
    }

    /// Never fails, which would end the thread. A queue that the guest has broken waits for its next kick.
    fn handle_event(&self, _: u16, _: EventSet, vrings: &[VringMutex], _: usize) -> io::Result<()> {
        // The queues take turns. Each is locked for one request, so the frontend can stop it between two.
        let serve_next = |vring: &VringMutex| self.serve_next(&mut vring.get_mut()).unwrap_or(false);
        while vrings.iter().fold(false, |busy, vring| serve_next(vring) | busy) {}
        Ok(())
    }
}
