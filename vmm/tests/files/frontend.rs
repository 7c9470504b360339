//! The plainest vhost-user frontend: no protocol features, and one request at a time.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData, vhost_user};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::poll::PollContext;

const VERSION_1: u64 = 1 << 32;
const REQUEST_QUEUE: usize = 1;
const QUEUE_SIZE: u16 = 4;

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;

// Where things are in the guest's memory.
const DESCRIPTORS: u64 = 0;
const AVAILABLE: u64 = 0x1000;
const USED: u64 = 0x2000;
pub const REQUEST: u64 = 0x1_0000;
const REPLY: u64 = 0x2_0000;
pub const MEMORY_BYTES: u64 = 0x3_0000;

pub struct Frontend {
    _connection: vhost_user::Frontend,
    memory: File,
    kick: EventFd,
    call: EventFd,
    sent: u16,
}

impl Frontend {
    pub fn connect(socket: &Path) -> Self {
        let memory = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        memory.set_len(MEMORY_BYTES).unwrap();
        let [kick, call] = [(); 2].map(|()| EventFd::new(libc::EFD_CLOEXEC).unwrap());
        let region = VhostUserMemoryRegionInfo {
            memory_size: MEMORY_BYTES,
            mmap_handle: memory.as_raw_fd(),
            ..Default::default()
        };
        let rings = VringConfigData {
            queue_max_size: QUEUE_SIZE,
            queue_size: QUEUE_SIZE,
            desc_table_addr: DESCRIPTORS,
            avail_ring_addr: AVAILABLE,
            used_ring_addr: USED,
            ..Default::default()
        };
        let connection = vhost_user::Frontend::connect(socket, 2).unwrap();
        connection.set_owner().unwrap();
        connection.set_features(connection.get_features().unwrap() & VERSION_1).unwrap();
        connection.set_mem_table(&[region]).unwrap();
        connection.set_vring_num(REQUEST_QUEUE, QUEUE_SIZE).unwrap();
        connection.set_vring_addr(REQUEST_QUEUE, &rings).unwrap();
        connection.set_vring_base(REQUEST_QUEUE, 0).unwrap();
        connection.set_vring_call(REQUEST_QUEUE, &call).unwrap();
        connection.set_vring_kick(REQUEST_QUEUE, &kick).unwrap();
        Self { _connection: connection, memory, kick, call, sent: 0 }
    }

    pub fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        self.memory.write_all_at(request, REQUEST).unwrap();
        self.submit(&[
            (REQUEST, request.len() as u32, NEXT, 1),
            (REPLY, (MEMORY_BYTES - REPLY) as u32, WRITE, 0),
        ])
    }

    /// Each descriptor is an address, a length, flags and the next one's index. Returns the reply.
    pub fn submit(&mut self, chain: &[(u64, u32, u16, u16)]) -> Vec<u8> {
        for (place, (address, length, flags, next)) in (DESCRIPTORS..).step_by(16).zip(chain) {
            let fields = [
                &address.to_le_bytes()[..],
                &length.to_le_bytes(),
                &flags.to_le_bytes(),
                &next.to_le_bytes(),
            ];
            self.memory.write_all_at(&fields.concat(), place).unwrap();
        }
        let slot = u64::from(self.sent % QUEUE_SIZE);
        self.sent = self.sent.wrapping_add(1);
        self.memory.write_all_at(&self.sent.to_le_bytes(), AVAILABLE + 2).unwrap();
        self.kick.write(1).unwrap();

        let waiter = PollContext::<u32>::new().unwrap();
        waiter.add(&self.call, 0).unwrap();
        let woken = waiter.wait_timeout(std::time::Duration::from_secs(60)).unwrap();
        assert_eq!(woken.iter().count(), 1, "the server does not answer");
        self.call.read().unwrap();

        let mut length = [0; 4];
        self.memory.read_exact_at(&mut length, USED + 4 + slot * 8 + 4).unwrap();
        let mut reply = vec![0; u32::from_le_bytes(length) as usize];
        self.memory.read_exact_at(&mut reply, REPLY).unwrap();
        reply
    }
}
