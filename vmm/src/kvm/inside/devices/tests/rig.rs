//! The bus without KVM: a record of its wiring, a real vhost-user backend, and a driver's steps.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tempfile::TempDir;
use vhost::vhost_user::{Listener, VhostUserProtocolFeatures};
use vhost_user_backend::{VhostUserBackend, VhostUserDaemon, VringMutex, VringT};
use vm_memory::GuestMemoryAtomic;
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::eventfd::EventFd;

use super::super::super::memory::allocate;
use super::super::backend::VERSION_1;
use super::super::virtio::common::*;
use super::super::*;

pub const PATIENCE: Duration = Duration::from_secs(30);
pub const MEMORY_BYTES: u64 = 1 << 20;
pub const BAR: u64 = PCI_WINDOW.start as u64;
pub const EVENT_IDX: u64 = 1 << 29;
pub const PACKED_RINGS: u64 = 1 << 34;

/// Like KVM, it refuses a second connection and the removal of none.
#[derive(Default)]
pub struct Wires {
    pub doorbells: Mutex<BTreeMap<u64, EventFd>>,
    pub interrupts: Mutex<BTreeMap<u32, (EventFd, Option<Message>)>>,
}

fn ensure(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::ErrorKind::InvalidInput.into()) }
}

impl Wiring for Wires {
    fn connect_doorbell(&self, kick: &EventFd, address: u64) -> io::Result<()> {
        let mut doorbells = lock(&self.doorbells);
        ensure(!doorbells.contains_key(&address))?;
        ensure(doorbells.insert(address, kick.try_clone()?).is_none())
    }

    fn disconnect_doorbell(&self, _: &EventFd, address: u64) -> io::Result<()> {
        ensure(lock(&self.doorbells).remove(&address).is_some())
    }

    fn connect_interrupt(&self, call: &EventFd, line: u32, message: Option<Message>) -> io::Result<()> {
        ensure(lock(&self.interrupts).insert(line, (call.try_clone()?, message)).is_none())
    }

    fn disconnect_interrupt(&self, _: &EventFd, line: u32) -> io::Result<()> {
        ensure(lock(&self.interrupts).remove(&line).is_some())
    }
}

/// Answers a kick with a call, if there is work. It also looks for work when a queue is enabled.
#[derive(Clone)]
struct Echo(Arc<AtomicBool>);

impl VhostUserBackend for Echo {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        2
    }

    fn max_queue_size(&self) -> usize {
        1024
    }

    fn features(&self) -> u64 {
        VERSION_1 | EVENT_IDX | PACKED_RINGS | 1 << 30
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::REPLY_ACK | VhostUserProtocolFeatures::RESET_DEVICE
    }

    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, _: GuestMemoryAtomic<Memory>) -> io::Result<()> {
        Ok(())
    }

    fn handle_event(&self, queue: u16, _: EventSet, rings: &[VringMutex], _: usize) -> io::Result<()> {
        if self.0.swap(false, Ordering::SeqCst) {
            rings[usize::from(queue)].signal_used_queue()
        } else {
            Ok(())
        }
    }
}

fn backend(echo: Echo) -> Backend {
    // Its path is too long for a socket address.
    let folder = TempDir::new().unwrap();
    let (short, long) = (folder.path().join("socket"), folder.path().join("s".repeat(120)));
    let mut listener = Listener::new(&short, false).unwrap();
    std::fs::rename(short, &long).unwrap();
    let socket = Kind::FILES.dial(&long, PATIENCE).unwrap();
    std::thread::spawn(move || {
        let mut daemon =
            VhostUserDaemon::new("echo".into(), echo, GuestMemoryAtomic::new(Memory::new())).unwrap();
        daemon.start(&mut listener).unwrap();
        let _ = daemon.wait();
    });
    Backend::new(Kind::FILES, socket, PATIENCE).unwrap()
}

pub struct Rig {
    pub bus: Bus,
    pub wires: Arc<Wires>,
    pub healths: Vec<Arc<Health>>,
    /// For the first device's backend.
    pub has_work: Arc<AtomicBool>,
}

impl Rig {
    /// Two devices, each with its BAR and MSI-X turned on, and every vector masked.
    pub fn new() -> Self {
        let echo = Echo(Arc::default());
        let (wires, backends) =
            (Arc::<Wires>::default(), vec![backend(echo.clone()), backend(Echo(Arc::default()))]);
        let healths = backends.iter().map(Backend::health).collect();
        let bus = Bus::new(allocate(MEMORY_BYTES).unwrap(), wires.clone(), Box::new(io::sink()), backends);
        let rig = Self { bus: bus.unwrap(), wires, healths, has_work: echo.0 };
        for slot in [1, 2] {
            rig.configure(slot, 0x04, 6);
            rig.configure(slot, 0x40, 1 << 31);
        }
        rig
    }

    pub fn select(&self, slot: u32, register: u32) {
        self.bus.write_port(PCI_ADDRESS_PORT, &(1 << 31 | slot << 11 | register).to_le_bytes()).unwrap();
    }

    pub fn configure(&self, slot: u32, register: u32, value: u32) {
        self.select(slot, register);
        self.bus.write_port(PCI_DATA_PORTS.start, &value.to_le_bytes()).unwrap();
    }

    pub fn configuration(&self, slot: u32, register: u32) -> u32 {
        let mut value = [0; 4];
        self.select(slot, register);
        self.bus.read_port(PCI_DATA_PORTS.start, &mut value);
        u32::from_le_bytes(value)
    }

    pub fn write(&self, bar: u64, offset: usize, bytes: usize, value: u64) {
        self.bus.write_memory(bar + offset as u64, &value.to_le_bytes()[..bytes]).unwrap();
    }

    pub fn read(&self, bar: u64, offset: usize, bytes: usize) -> u64 {
        let mut value = [0; 8];
        self.bus.read_memory(bar + offset as u64, &mut value[..bytes]);
        u64::from_le_bytes(value)
    }

    /// Resets the device and asks for `features`. Returns whether it agrees.
    pub fn negotiate(&self, bar: u64, features: u64) -> bool {
        self.write(bar, STATUS, 1, 0);
        for half in 0..2 {
            self.write(bar, DRIVER_FEATURE_SELECT, 4, half);
            self.write(bar, DRIVER_FEATURE, 4, features >> (32 * half));
        }
        self.write(bar, STATUS, 1, FEATURES_OK.into());
        self.read(bar, STATUS, 1) != 0
    }

    /// Sets up the first queue, on vector 1, and starts the device. Returns whether it runs.
    pub fn start_with(&self, bar: u64, size: u64, addresses: [u64; 3]) -> bool {
        assert!(self.negotiate(bar, VERSION_1));
        self.write(bar, QUEUE_SIZE, 2, size);
        self.write(bar, QUEUE_VECTOR, 2, 1);
        for (part, address) in addresses.into_iter().enumerate() {
            self.write(bar, QUEUE_ADDRESSES + 8 * part, 8, address);
        }
        self.write(bar, QUEUE_ENABLE, 2, 1);
        self.write(bar, STATUS, 1, (FEATURES_OK | DRIVER_OK).into());
        self.read(bar, STATUS, 1) == u64::from(FEATURES_OK | DRIVER_OK)
    }

    pub fn start(&self, bar: u64) {
        assert!(self.start_with(bar, 8, [0x1000, 0x2000, 0x3000]));
    }

    pub fn doorbells(&self) -> Vec<u64> {
        lock(&self.wires.doorbells).keys().copied().collect()
    }

    pub fn messages(&self) -> Vec<Message> {
        lock(&self.wires.interrupts).values().filter_map(|(_, message)| *message).collect()
    }
}
