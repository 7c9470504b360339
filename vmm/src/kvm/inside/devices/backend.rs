//! The vhost-user connection to the process that serves a device's queues.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures as Protocol};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ids::{VIRTIO_ID_FS, VIRTIO_ID_VSOCK};
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use vm_memory::GuestMemoryBackend;
use vmm_sys_util::eventfd::EventFd;

use super::super::memory::Memory;
use crate::machine::FILES_TAG;
use crate::process::{Context, Error};

const REMEDY: &str = "Look for the reason in the sandbox's log and in Ringway's.";

pub const VERSION_1: u64 = 1 << VIRTIO_F_VERSION_1;
/// The features that need nothing of the VMM, and so are the backend's to offer.
const RING_FEATURES: u64 = VERSION_1 | 1 << VIRTIO_RING_F_EVENT_IDX | 1 << VIRTIO_RING_F_INDIRECT_DESC;
const HAS_PROTOCOL_FEATURES: u64 = 1 << 30;

/// All that differs between one device and another.
#[derive(Clone, Copy)]
pub struct Kind {
    name: &'static str,
    pub virtio_id: u16,
    pub queues: u16,
    /// How many of them the backend is given.
    served_queues: usize,
    pub queue_size: u16,
    features: u64,
    configuration: fn(&mut Frontend) -> vhost::Result<Vec<u8>>,
}

impl Kind {
    /// Receive, transmit, and a queue for events, of which there are none. Its features are socket types.
    pub const VSOCK: Self = Self {
        name: "vsock",
        virtio_id: VIRTIO_ID_VSOCK as u16,
        queues: 3,
        served_queues: 2,
        queue_size: 256,
        features: 0b111,
        // The guest's context id.
        configuration: |frontend| Ok(frontend.get_config(0, 8, VhostUserConfigFlags::empty(), &[0; 8])?.1),
    };

    /// A queue for urgent requests, and one for the rest.
    pub const FILES: Self = Self {
        name: "virtio-fs",
        virtio_id: VIRTIO_ID_FS as u16,
        queues: 2,
        served_queues: 2,
        queue_size: 1024,
        features: 0,
        configuration: |_| {
            let mut tag = FILES_TAG.as_bytes().to_vec();
            tag.resize(36, 0);
            let request_queues = 1u32;
            Ok([&tag[..], &request_queues.to_le_bytes()].concat())
        },
    };

    pub fn dial(self, path: &Path, patience: Duration) -> Result<UnixStream, Error> {
        dial(path, patience).map_err(|error| {
            Error::host(
                format!("cannot reach the {} backend at {}: {error}", self.name, path.display()),
                REMEDY,
            )
        })
    }
}

/// A queue that the driver has set up, and that lies in the guest's memory.
pub struct Ring<'a> {
    pub index: usize,
    pub addresses: VringConfigData,
    pub kick: &'a EventFd,
    pub call: &'a EventFd,
}

pub struct Backend {
    pub kind: Kind,
    /// What the driver is offered.
    pub features: u64,
    pub configuration: Vec<u8>,
    /// `None` if the backend knows of no extensions.
    protocol: Option<Protocol>,
    running: Vec<usize>,
    link: Link,
}

struct Link {
    frontend: Frontend,
    health: Arc<Health>,
    /// One message starts the watchdog's clock, and the next stops it.
    watchdog: SyncSender<()>,
}

/// Its descriptor reports a hang-up once the backend is lost.
pub struct Health {
    name: &'static str,
    socket: UnixStream,
    is_stuck: AtomicBool,
}

impl Backend {
    /// A backend that keeps the VMM waiting for longer than `patience` is given up.
    pub fn new(kind: Kind, socket: UnixStream, patience: Duration) -> Result<Self, Error> {
        let failed = |cause| Error::host(cause, REMEDY);
        let mut link = Link::new(kind, socket, patience).context("watch a backend")?;
        let greet = |frontend: &mut Frontend| {
            frontend.set_owner()?;
            let (features, mut protocol) = (frontend.get_features()?, None);
            if features & HAS_PROTOCOL_FEATURES != 0 {
                let useful = Protocol::CONFIG | Protocol::REPLY_ACK | Protocol::RESET_DEVICE;
                let agreed = *protocol.insert(frontend.get_protocol_features()? & useful);
                frontend.set_protocol_features(agreed)?;
                if agreed.contains(Protocol::REPLY_ACK) {
                    frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
                }
            }
            Ok((features & (RING_FEATURES | kind.features), protocol, (kind.configuration)(frontend)?))
        };
        let (features, protocol, configuration) = link.converse(greet).map_err(failed)?;
        if features & VERSION_1 == 0 {
            return Err(failed(link.health.explain("it does not offer virtio 1")));
        }
        Ok(Self { kind, features, configuration, protocol, running: Vec::new(), link })
    }

    pub fn health(&self) -> Arc<Health> {
        self.link.health.clone()
    }

    pub fn start(&mut self, features: u64, memory: &Memory, mut rings: Vec<Ring>) -> Result<(), String> {
        rings.retain(|ring| ring.index < self.kind.served_queues);
        self.running = rings.iter().map(|ring| ring.index).collect();
        let is_extended = self.protocol.is_some();
        self.link.converse(|frontend| {
            frontend.set_features(features | if is_extended { HAS_PROTOCOL_FEATURES } else { 0 })?;
            let regions = memory.iter().map(VhostUserMemoryRegionInfo::from_guest_region);
            frontend.set_mem_table(&regions.collect::<Result<Vec<_>, _>>()?)?;
            for Ring { index, addresses, kick, call } in rings {
                frontend.set_vring_num(index, addresses.queue_size)?;
                frontend.set_vring_addr(index, &addresses)?;
                frontend.set_vring_base(index, 0)?;
                frontend.set_vring_call(index, call)?;
                frontend.set_vring_kick(index, kick)?;
                if is_extended {
                    frontend.set_vring_enable(index, true)?;
                }
            }
            Ok(())
        })
    }

    /// Returns once the backend has let go of the queues.
    pub fn stop(&mut self) -> Result<(), String> {
        let (running, protocol) = (std::mem::take(&mut self.running), self.protocol);
        self.link.converse(|frontend| {
            for index in running {
                if protocol.is_some() {
                    frontend.set_vring_enable(index, false)?;
                }
                frontend.get_vring_base(index)?;
            }
            if protocol.is_some_and(|protocol| protocol.contains(Protocol::RESET_DEVICE)) {
                frontend.reset_device()?;
            }
            Ok(())
        })
    }
}

impl Link {
    fn new(kind: Kind, socket: UnixStream, patience: Duration) -> io::Result<Self> {
        let frontend = Frontend::from_stream(socket.try_clone()?, kind.served_queues as u64);
        let health = Arc::new(Health { name: kind.name, socket, is_stuck: AtomicBool::new(false) });

        // `vhost` tries again when a socket's own timeout runs out, so only a shutdown ends its wait.
        let ((watchdog, clock), watched) = (mpsc::sync_channel(0), health.clone());
        std::thread::Builder::new().name("ringway-watch".into()).spawn(move || {
            while clock.recv().is_ok() {
                if clock.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                    watched.is_stuck.store(true, Ordering::SeqCst);
                    let _ = watched.socket.shutdown(Shutdown::Both);
                    let _ = clock.recv();
                }
            }
        })?;
        Ok(Self { frontend, health, watchdog })
    }

    fn converse<T>(&mut self, talk: impl FnOnce(&mut Frontend) -> vhost::Result<T>) -> Result<T, String> {
        let _ = self.watchdog.send(());
        let outcome = talk(&mut self.frontend);
        let _ = self.watchdog.send(());
        outcome.map_err(|error| self.health.explain(error))
    }
}

/// Goes through a descriptor, so that the path may be of any length.
fn dial(path: &Path, patience: Duration) -> io::Result<UnixStream> {
    let node = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
    let address = SocketAddrUnix::new(format!("/proc/self/fd/{}", node.as_raw_fd()))?;
    let socket =
        rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(patience))?;
    rustix::net::connect(&socket, &address)?;
    Ok(socket.into())
}

impl Health {
    pub fn explain(&self, symptom: impl Display) -> String {
        if self.is_stuck.load(Ordering::SeqCst) {
            format!("the {} backend does not answer", self.name)
        } else {
            format!("lost the {} backend: {symptom}", self.name)
        }
    }
}

impl AsFd for Health {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
