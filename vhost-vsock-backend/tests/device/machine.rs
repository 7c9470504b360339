//! A device, and a machine on the other side of its socket. The test's thread owns both.

use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ringway_vsock::packet::{HEADER_BYTES, Header, op};
use ringway_vsock::{Arrival, Channel, Cursor, Link, Need};
use tempfile::TempDir;
use vhost::VhostBackend;
use vhost::vhost_user::Frontend;
use vhost_vsock_backend::{Change, Device, Options, Server};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use crate::driver::{Piece, Queue, SIZE, WRITE};
pub use crate::frontend::*;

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

    pub fn socket_path(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    pub fn plug_in(&mut self) {
        self.frontend = Some(Frontend::connect(self.socket_path(), 3).unwrap());
        let event_idx = self.event_idx;
        self.request(|frontend| greet(frontend, event_idx)).unwrap();
    }

    pub fn share(&mut self, memory: &GuestMemoryMmap) -> vhost::Result<()> {
        let regions = regions_of(memory);
        self.request(|frontend| frontend.set_mem_table(&regions).map(drop))
    }

    pub fn start_queue(&mut self, index: usize, base: u16) {
        self.request(queue_starter(&self.memory, &self.queues[index], index, base)).unwrap();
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
