//! The devices, and which of them answers at each port and address.
//!
//! Nothing here knows KVM, and every argument is the guest's to choose. Where there is no register, a read
//! gives all ones and a write is dropped.

mod backend;
mod msix;
mod pci;
mod registers;
#[cfg(test)]
mod tests;
mod virtio;

use std::io::{self, Write};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use vm_memory::{Bytes, GuestAddress};
use vm_superio::serial::NoEvents;
use vm_superio::{Serial, Trigger};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

pub use self::backend::{Backend, Health, Kind};
use self::registers::Registers;
use self::virtio::Device;
use super::layout::*;
use super::memory::Memory;
use crate::kvm::Ending;

const SLEEP_ENABLE: u8 = 1 << 5;

/// Before a warm reboot Linux leaves this word, at this address, for the firmware.
const WARM_REBOOT: (u16, GuestAddress) = (0x1234, GuestAddress(0x472));

/// Why the machine cannot go on.
#[derive(Debug, PartialEq)]
pub enum Stop {
    Guest(Ending),
    Failure(String),
}

/// A message-signalled interrupt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message {
    pub address: u64,
    pub data: u32,
}

/// The hypervisor's short cuts between a guest and eventfds.
pub trait Wiring: Send + Sync {
    /// The guest's writes to `address` will signal `kick`.
    fn connect_doorbell(&self, kick: &EventFd, address: u64) -> io::Result<()>;
    fn disconnect_doorbell(&self, kick: &EventFd, address: u64) -> io::Result<()>;
    /// Signals of `call`, and one that already waits there, will send `message`, or else pulse the line's pin.
    fn connect_interrupt(&self, call: &EventFd, line: u32, message: Option<Message>) -> io::Result<()>;
    fn disconnect_interrupt(&self, call: &EventFd, line: u32) -> io::Result<()>;
}

pub struct Bus {
    memory: Memory,
    serial: Mutex<Serial<Pin, NoEvents, Box<dyn Write + Send>>>,
    pci_address: AtomicU32,
    /// PCI slot 0. Linux does not believe in a bus without one.
    bridge: Registers,
    /// The slots after it.
    devices: Vec<Mutex<Device>>,
}

struct Pin(EventFd);

impl Trigger for Pin {
    type E = io::Error;

    fn trigger(&self) -> io::Result<()> {
        self.0.write(1)
    }
}

impl Bus {
    pub fn new(
        memory: Memory,
        wiring: Arc<dyn Wiring>,
        console: Box<dyn Write + Send>,
        backends: Vec<Backend>,
    ) -> io::Result<Self> {
        let pin = event()?;
        wiring.connect_interrupt(&pin, SERIAL_LINE, None)?;
        let devices = (0..).zip(backends).map(|(index, backend)| {
            Device::new(index, backend, memory.clone(), wiring.clone()).map(Mutex::new)
        });
        Ok(Self {
            devices: devices.collect::<Result<_, _>>()?,
            memory,
            serial: Mutex::new(Serial::new(Pin(pin), console)),
            pci_address: AtomicU32::new(0),
            bridge: pci::host_bridge(),
        })
    }

    pub fn read_port(&self, port: u16, data: &mut [u8]) {
        data.fill(0xff);
        if SERIAL_PORTS.contains(&port) {
            let mut serial = lock(&self.serial);
            data.fill_with(|| serial.read((port - SERIAL_PORTS.start) as u8));
        } else if port == PCI_ADDRESS_PORT && data.len() == 4 {
            data.copy_from_slice(&self.pci_address.load(Ordering::Relaxed).to_le_bytes());
        } else if let Some((slot, offset)) = self.pci_target(port, data.len()) {
            if slot == 0 {
                self.bridge.read(offset, data);
            } else if let Some(device) = self.devices.get(slot - 1) {
                lock(device).read_configuration(offset, data);
            }
        } else if port == RESET_PORT || port == SLEEP_PORT {
            data.fill(0);
        }
    }

    pub fn write_port(&self, port: u16, data: &[u8]) -> Result<(), Stop> {
        match (port, data) {
            (RESET_PORT, [RESET_COMMAND]) => {
                // The kernel's command line makes a panic the only warm reboot.
                let is_warm = self.memory.read_obj(WARM_REBOOT.1).ok() == Some(WARM_REBOOT.0);
                return Err(Stop::Guest(if is_warm { Ending::Panic } else { Ending::Reboot }));
            }
            (SLEEP_PORT, &[control]) if control == SLEEP_ENABLE | SLEEP_OFF << 2 => {
                return Err(Stop::Guest(Ending::PowerOff));
            }
            (PCI_ADDRESS_PORT, &[a, b, c, d]) => {
                self.pci_address.store(u32::from_le_bytes([a, b, c, d]), Ordering::Relaxed);
            }
            _ if SERIAL_PORTS.contains(&port) => {
                let mut serial = lock(&self.serial);
                for &byte in data {
                    // A console that has been closed costs the guest only its words.
                    let _ = serial.write((port - SERIAL_PORTS.start) as u8, byte);
                }
            }
            _ => {
                if let Some((slot @ 1.., offset)) = self.pci_target(port, data.len())
                    && let Some(device) = self.devices.get(slot - 1)
                {
                    return lock(device).write_configuration(offset, data);
                }
            }
        }
        Ok(())
    }

    pub fn read_memory(&self, address: u64, data: &mut [u8]) {
        match self.device_at(address) {
            Some((mut device, offset)) => device.read(offset, data),
            None => data.fill(0xff),
        }
    }

    pub fn write_memory(&self, address: u64, data: &[u8]) -> Result<(), Stop> {
        self.device_at(address).map_or(Ok(()), |(mut device, offset)| device.write(offset, data))
    }

    /// The slot and the offset in its configuration space that an access to `port` means, if any.
    fn pci_target(&self, port: u16, bytes: usize) -> Option<(usize, usize)> {
        if !PCI_DATA_PORTS.contains(&port) || bytes > usize::from(PCI_DATA_PORTS.end - port) {
            return None;
        }
        let [register, place, bus, enable] = self.pci_address.load(Ordering::Relaxed).to_le_bytes();
        let (slot, function) = (place >> 3, place & 7);
        let offset = usize::from(register & !3) + usize::from(port - PCI_DATA_PORTS.start);
        (enable == 0x80 && bus == 0 && function == 0).then_some((slot.into(), offset))
    }

    fn device_at(&self, address: u64) -> Option<(MutexGuard<'_, Device>, usize)> {
        self.devices
            .iter()
            .map(lock)
            .find_map(|device| device.offset_of(address).map(|offset| (device, offset)))
    }
}

/// A panic ends the process, so no lock is ever poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn event() -> io::Result<EventFd> {
    EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)
}
