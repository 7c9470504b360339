//! A device, and a machine on the other side of its socket. The test's thread owns both.

use std::fs::File;
use std::os::unix::net::UnixListener;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ringway_vsock::packet::{Address, HEADER_BYTES, Header, TYPE_STREAM, op};
use ringway_vsock::{Arrival, Channel, Cursor, GUEST_CID, HOST_CID, Link, Need};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use tempfile::TempDir;
use vhost::vhost_user::message::VhostUserHeaderFlag;
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vhost_vsock_backend::{Change, Device, Options, Server};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::driver::{Piece, Queue, SIZE, WRITE};

pub const PORT: u32 = 53;
pub const RECEIVE: usize = 0;
pub const TRANSMIT: usize = 1;

/// Three regions, each a file of its own. The first two meet at `SEAM`; a hole lies before the third.
pub const REGION_BYTES: u64 = 1 << 20;
pub const SEAM: u64 = REGION_BYTES;
pub const HIGH: u64 = 1 << 32;

pub fn memory_file(bytes: u64, is_sealed: bool) -> File {
    let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(bytes).unwrap();
    if is_sealed {
        fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
    }
    file
}

pub fn map(regions: impl IntoIterator<Item = (u64, File)>) -> GuestMemoryMmap {
    let range = |(start, file)| (GuestAddress(start), REGION_BYTES as usize, Some(FileOffset::new(file, 0)));
    GuestMemoryMmap::from_ranges_with_files(regions.into_iter().map(range)).unwrap()
}

pub fn header(op: u16, length: usize) -> Header {
    let (src, dst) = (Address { cid: GUEST_CID, port: 1234 }, Address { cid: HOST_CID, port: PORT });
    Header { src, dst, len: length as u32, kind: TYPE_STREAM, op, flags: 0, buf_alloc: 1 << 30, fwd_cnt: 0 }
}

pub struct Machine {
    pub device: Device,
    pub memory: GuestMemoryMmap,
    pub queues: [Queue; 2],
    pub frontend: Option<Frontend>,
    event_idx: bool,
    changes: mpsc::Receiver<Change>,
    _server: Server,
    folder: TempDir,
}

impl Machine {
    /// A machine that has not yet connected. Its indexes are about to wrap.
    pub fn new(event_idx: bool) -> Self {
        let (folder, (courier, changes)) = (TempDir::new().unwrap(), mpsc::channel());
        let listener = UnixListener::bind(folder.path().join("socket")).unwrap();
        let options = Options { name: "test".into(), require_sealed_memory: true };
        let _server = Server::start(listener, options, move |change| drop(courier.send(change))).unwrap();
        let memory = map([0, SEAM, HIGH].map(|start| (start, memory_file(REGION_BYTES, true))));
        let queues = Self::new_queues(&memory, u16::MAX - 3);
        let device = vhost_vsock_backend::new_device(PORT);
        Self { device, memory, queues, frontend: None, event_idx, changes, _server, folder }
    }

    pub fn new_queues(memory: &GuestMemoryMmap, first_index: u16) -> [Queue; 2] {
        [0, HIGH].map(|base| Queue::new(memory, base, first_index))
    }

    /// A machine whose guest has a connection to the device.
    pub fn connected(event_idx: bool) -> (Self, Channel) {
        let mut machine = Self::new(event_idx);
        machine.plug_in();
        let channel = machine.boot();
        (machine, channel)
    }

    /// Applies changes until `is_done`.
    pub fn serve_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !is_done(self) {
            assert!(Instant::now() < deadline, "timed out");
            if let Ok(change) = self.changes.recv_timeout(Duration::from_micros(100)) {
                vhost_vsock_backend::apply(&mut self.device, change);
            }
        }
        self.changes.try_iter().for_each(|change| vhost_vsock_backend::apply(&mut self.device, change));
    }

    /// Makes requests, and serves the device until they have been answered.
    pub fn request<T: Send>(
        &mut self,
        requests: impl FnOnce(&mut Frontend) -> vhost::Result<T> + Send,
    ) -> vhost::Result<T> {
        let mut frontend = self.frontend.clone().unwrap();
        std::thread::scope(|scope| {
            let thread = scope.spawn(move || requests(&mut frontend));
            self.serve_until(|_| thread.is_finished());
            thread.join().unwrap()
        })
    }

    pub fn plug_in(&mut self) {
        self.frontend = Some(Frontend::connect(self.folder.path().join("socket"), 3).unwrap());
        let declined = u64::from(!self.event_idx) << VIRTIO_RING_F_EVENT_IDX;
        self.request(|frontend| {
            frontend.set_owner()?;
            frontend.set_features(frontend.get_features()? & !declined)?;
            let features = frontend.get_protocol_features()?;
            frontend.set_protocol_features(features)?;
            frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
            Ok(())
        })
        .unwrap();
    }

    pub fn share(&mut self, memory: &GuestMemoryMmap) -> vhost::Result<()> {
        let regions: Vec<_> =
            memory.iter().map(|it| VhostUserMemoryRegionInfo::from_guest_region(it).unwrap()).collect();
        self.request(|frontend| frontend.set_mem_table(&regions).map(drop))
    }

    pub fn start_queue(&mut self, index: usize, base: u16) {
        let (queue, host) =
            (&self.queues[index], |at| self.memory.get_host_address(GuestAddress(at)).unwrap() as u64);
        let addresses = VringConfigData {
            queue_max_size: SIZE,
            queue_size: SIZE,
            desc_table_addr: host(queue.descriptors),
            avail_ring_addr: host(queue.available),
            used_ring_addr: host(queue.used),
            ..VringConfigData::default()
        };
        let (kick, call) = (queue.kick.try_clone().unwrap(), queue.call.try_clone().unwrap());
        self.request(|frontend| {
            frontend.set_vring_num(index, SIZE)?;
            frontend.set_vring_base(index, base)?;
            frontend.set_vring_addr(index, &addresses)?;
            frontend.set_vring_kick(index, &kick)?;
            frontend.set_vring_call(index, &call)?;
            frontend.set_vring_enable(index, true)
        })
        .unwrap();
    }

    pub fn stop_queues(&mut self) -> [u16; 2] {
        [RECEIVE, TRANSMIT]
            .map(|index| self.request(|frontend| frontend.get_vring_base(index)).unwrap() as u16)
    }

    pub fn start_fresh_queues(&mut self) {
        self.share(&self.memory.clone()).unwrap();
        for index in [RECEIVE, TRANSMIT] {
            self.start_queue(index, self.queues[index].next_available);
        }
    }

    /// Starts the queues, and has the guest dial the device.
    pub fn boot(&mut self) -> Channel {
        self.start_fresh_queues();
        self.dial()
    }

    pub fn dial(&mut self) -> Channel {
        self.transmit(header(op::REQUEST, 0), &[]);
        assert_eq!(self.arrivals(), []);
        assert_eq!(self.next_packet().0.op, op::RESPONSE);
        let [(Arrival::Accepted(channel), _)] = self.arrivals()[..] else { panic!("no connection") };
        channel
    }

    pub fn transmit(&mut self, header: Header, payload: &[u8]) {
        let place = SEAM + 0x8_0000 + 0x1000 * u64::from(self.queues[TRANSMIT].next_available % SIZE);
        self.transmit_in(header, payload, &[(place, (HEADER_BYTES + payload.len()) as u32)], 1);
    }

    pub fn transmit_in(&mut self, header: Header, payload: &[u8], pieces: &[Piece], direct: usize) {
        let packet = [&header.encode(), payload].concat();
        let mut rest = &packet[..];
        for &(address, length) in pieces {
            let part = rest.split_off(..rest.len().min(length as usize)).unwrap();
            self.memory.write_slice(part, GuestAddress(address)).unwrap();
        }
        self.queues[TRANSMIT].offer(&self.memory, pieces, direct, 0);
    }

    pub fn offer_buffer(&mut self) {
        let place = HIGH + 0x8_0000 + 0x1000 * u64::from(self.queues[RECEIVE].next_available % SIZE);
        self.queues[RECEIVE].offer(&self.memory, &[(place, 0x1000)], 1, WRITE);
    }

    pub fn take_packet(&mut self) -> Option<(Header, Vec<u8>)> {
        let bytes = self.queues[RECEIVE].take_used(&self.memory)?;
        let (header, payload) = bytes.split_first_chunk().unwrap();
        let header = Header::decode(header);
        assert_eq!(header.len as usize, payload.len());
        Some((header, payload.to_vec()))
    }

    /// The packet that the device sends when it is given one buffer.
    pub fn next_packet(&mut self) -> (Header, Vec<u8>) {
        self.offer_buffer();
        self.publish();
        self.take_packet().expect("the device owes a packet")
    }

    pub fn publish(&mut self) {
        self.device
            .publish(&mut |eventfd| assert_eq!(rustix::io::write(eventfd, &1u64.to_ne_bytes()), Ok(8)));
    }

    /// Everything that the device has for its owner, but for news of room.
    pub fn arrivals(&mut self) -> Vec<(Arrival, Vec<u8>)> {
        let (mut arrivals, mut spans) = (Vec::new(), Vec::new());
        while let Some(arrival) = self.device.receive(&mut spans) {
            let mut bytes = Vec::new();
            if matches!(arrival, Arrival::Data(_)) {
                Cursor::new(&spans).append_to(usize::MAX, &mut bytes);
            }
            arrivals.extend((arrival != Arrival::Room).then_some((arrival, bytes)));
        }
        self.device.release();
        arrivals
    }

    /// Has the device send as much of `bytes` as there is room for, after claiming all the room there is.
    pub fn send(&mut self, channel: Channel, bytes: &[u8]) -> usize {
        let mut spans = Vec::new();
        let room = self.device.claim(channel, Need { least: 1, enough: 1 << 20, most: 1 << 20 }, &mut spans);
        Cursor::new(&spans).copy_from(bytes);
        self.device.commit(channel, &[room.min(bytes.len())]);
        room.min(bytes.len())
    }

    #[track_caller]
    pub fn assert_carries(&mut self, channel: Channel) {
        self.transmit(header(op::RW, 2), b"up");
        assert_eq!(self.arrivals(), [(Arrival::Data(channel), b"up".to_vec())]);
        self.offer_buffer();
        assert_eq!(self.send(channel, b"down"), 4);
        assert_eq!(self.take_packet().unwrap().1, b"down");
    }
}
