//! A frontend and a driver in one. They keep the rules until a test has them do otherwise.

use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::net::UnixStream;

use ringway_vsock::packet::{HEADER_BYTES, Header};
use vhost::VhostBackend;
use vhost::vhost_user::Frontend;
use vhost::vhost_user::message::FrontendReq;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::driver::{Queue, SIZE, WRITE};
use crate::frontend::*;

/// The second region is cut into a transmit buffer for each place in the queue.
const SLOT_BYTES: u64 = REGION_BYTES / SIZE as u64;
pub const MAX_PAYLOAD: usize = SLOT_BYTES as usize - HEADER_BYTES;

/// Half a region that nothing else uses.
pub const SPARE: u64 = 0x8_0000;

pub struct Machine {
    pub memory: GuestMemoryMmap,
    pub queues: [Queue; 2],
    pub frontend: Frontend,
    pub socket: UnixStream,
}

impl Machine {
    /// Its memory is not sealed, and part of it is a plain file. It does without `EVENT_IDX`, so each used buffer is signalled.
    pub fn boot(socket: UnixStream) -> Self {
        let plain = tempfile::tempfile().unwrap();
        plain.set_len(REGION_BYTES).unwrap();
        let memfd = || memory_file(REGION_BYTES, false);
        let memory = map([(0, plain), (SEAM, memfd()), (HIGH, memfd())]);
        let queues = [0, HIGH].map(|base| Queue::new(&memory, base, 0));
        let mut frontend = Frontend::from_stream(socket.try_clone().unwrap(), 3);
        greet(&mut frontend, false).unwrap();
        frontend.set_mem_table(&regions_of(&memory)).unwrap();
        for (index, queue) in queues.iter().enumerate() {
            queue_starter(&memory, queue, index, 0)(&mut frontend).unwrap();
        }
        let mut machine = Self { memory, queues, frontend, socket };
        (0..SIZE).for_each(|_| machine.offer_buffer());
        machine
    }

    pub fn file_at(&self, address: u64) -> &File {
        self.memory.find_region(GuestAddress(address)).unwrap().file_offset().unwrap().file()
    }

    pub fn tell(&self, request: FrontendReq, body: &[u8], descriptors: &[RawFd]) {
        self.socket.send_with_fds(&[&message(request, body)[..]], descriptors).unwrap();
    }

    pub fn kick(&self, index: usize) {
        self.queues[index].kick.write(1).unwrap();
    }

    /// How many more chains the transmit queue takes.
    pub fn room(&self) -> u16 {
        let queue = &self.queues[TRANSMIT];
        let used: u16 = self.memory.read_obj(GuestAddress(queue.used + 2)).unwrap();
        SIZE - queue.next_available.wrapping_sub(used)
    }

    /// Where the next packet will lie.
    pub fn next_slot(&self) -> u64 {
        SEAM + SLOT_BYTES * u64::from(self.queues[TRANSMIT].next_available % SIZE)
    }

    /// Offers a packet, for which there must be room, and does not kick.
    pub fn offer_packet(&mut self, header: Header, payload: &[u8]) {
        let (packet, slot) = ([&header.encode(), payload].concat(), self.next_slot());
        self.memory.write_slice(&packet, GuestAddress(slot)).unwrap();
        self.queues[TRANSMIT].offer(&self.memory, &[(slot, packet.len() as u32)], 1, 0);
    }

    fn offer_buffer(&mut self) {
        let place = HIGH + 0x8_0000 + 0x1000 * u64::from(self.queues[RECEIVE].next_available % SIZE);
        self.queues[RECEIVE].offer(&self.memory, &[(place, 0x1000)], 1, WRITE);
    }

    /// The device's packets so far. Their buffers are offered again.
    pub fn take_packets(&mut self) -> Vec<(Header, Vec<u8>)> {
        let used = Vec::from_iter(std::iter::from_fn(|| self.queues[RECEIVE].take_used(&self.memory)));
        used.iter().for_each(|_| self.offer_buffer());
        if !used.is_empty() {
            self.kick(RECEIVE);
        }
        let packets = used.iter().map(|bytes| bytes.split_first_chunk().unwrap());
        packets.map(|(header, payload)| (Header::decode(header), payload.to_vec())).collect()
    }
}
