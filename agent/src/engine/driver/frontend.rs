//! Hands the driver's memory and queues to the backend.
//!
//! No request here has a reply, so a backend that is busy or stuck cannot block the engine. One that disagrees
//! hangs up.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::event::Event;
use super::memory::{Layout, Memory, QUEUE_SIZE, QUEUES};

pub(super) struct Frontend {
    pub(super) socket: UnixStream,
    pub(super) kicks: [Event; QUEUES],
    /// Both queues signal this one.
    pub(super) call: Event,
}

impl Frontend {
    pub(super) fn connect(path: &Path) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        Ok(Self { socket: socket.into(), kicks: [Event::new()?, Event::new()?], call: Event::new()? })
    }

    pub(super) fn start(&self, memory: &Memory) -> Result<(), vhost::Error> {
        let socket = self.socket.try_clone().map_err(vhost::Error::IOError)?;
        let backend = vhost::vhost_user::Frontend::from_stream(socket, QUEUES as u64);
        let base = memory.0.as_ptr() as u64;
        backend.set_owner()?;
        backend.set_features(1 << VIRTIO_F_VERSION_1 | 1 << VIRTIO_RING_F_EVENT_IDX)?;
        backend.set_mem_table(&[VhostUserMemoryRegionInfo {
            guest_phys_addr: 0,
            memory_size: memory.0.size() as u64,
            userspace_addr: base,
            mmap_offset: 0,
            mmap_handle: memory.0.file_offset().expect("the memory is a memfd").file().as_raw_fd(),
        }])?;
        for (index, kick) in self.kicks.iter().enumerate() {
            let layout = Layout::of_queue(index);
            let addresses = VringConfigData {
                queue_max_size: QUEUE_SIZE,
                queue_size: QUEUE_SIZE,
                desc_table_addr: base + layout.descriptors as u64,
                avail_ring_addr: base + layout.available as u64,
                used_ring_addr: base + layout.used as u64,
                ..VringConfigData::default()
            };
            backend.set_vring_num(index, QUEUE_SIZE)?;
            backend.set_vring_base(index, 0)?;
            backend.set_vring_addr(index, &addresses)?;
            backend.set_vring_call(index, &self.call.0)?;
            backend.set_vring_kick(index, &kick.0)?;
        }
        Ok(())
    }
}
