//! A virtio device on PCI, of any kind, whose queues a vhost-user backend serves.
//!
//! A write only changes a register. After each, [`Device::rewire`] brings the hypervisor's connections into
//! line with what the registers now say, so the order of the guest's writes does not matter.

pub(super) mod common;

use std::io;
use std::sync::Arc;

use vmm_sys_util::eventfd::EventFd;

use self::common::{Common, FEATURES_OK, NEEDS_RESET, Request};
use super::backend::{Backend, Ring};
use super::msix::{Source, Table};
use super::pci::{self, Function};
use super::{FIRST_MSI_LINE, Memory, PCI_WINDOW, Stop, Wiring, event, registers};

/// More than any kind has queues.
const LINES_FOR_EACH_DEVICE: u32 = 8;
const CONFIGURATION_CHANGED: u8 = 1 << 1;

pub struct Device {
    function: Function,
    common: Common,
    vectors: Table,
    interrupt_status: u8,
    /// One for each queue.
    doorbells: Vec<Doorbell>,
    /// One for each queue, and a last for the device's state.
    sources: Vec<Source>,
    is_running: bool,
    backend: Backend,
    memory: Memory,
    wiring: Arc<dyn Wiring>,
}

struct Doorbell {
    kick: EventFd,
    connected: Option<u64>,
}

impl Device {
    pub fn new(index: u32, backend: Backend, memory: Memory, wiring: Arc<dyn Wiring>) -> io::Result<Self> {
        let kind = backend.kind;
        let (vectors, lines) = (kind.queues + 1, FIRST_MSI_LINE + index * LINES_FOR_EACH_DEVICE..);
        let doorbells = (0..kind.queues).map(|_| event().map(|kick| Doorbell { kick, connected: None }));
        Ok(Self {
            function: Function::new(kind.virtio_id, PCI_WINDOW.start + index * pci::BAR_BYTES, vectors),
            common: Common::new(kind, backend.features),
            vectors: Table::new(vectors),
            interrupt_status: 0,
            doorbells: doorbells.collect::<Result<_, _>>()?,
            sources: lines.take(vectors.into()).map(Source::new).collect::<Result<_, _>>()?,
            is_running: false,
            backend,
            memory,
            wiring,
        })
    }

    pub fn read_configuration(&self, offset: usize, data: &mut [u8]) {
        self.function.0.read(offset, data);
    }

    pub fn write_configuration(&mut self, offset: usize, data: &[u8]) -> Result<(), Stop> {
        self.function.0.write(offset, data);
        self.rewire()
    }

    /// Where `address` lies in the BAR, if it does.
    pub fn offset_of(&self, address: u64) -> Option<usize> {
        let offset = address.checked_sub(self.function.base()?)?;
        (offset < pci::BAR_BYTES.into()).then_some(offset as usize)
    }

    pub fn read(&mut self, offset: usize, data: &mut [u8]) {
        let within = offset % pci::PAGE_BYTES;
        match offset - within {
            pci::COMMON => self.common.read(within, data),
            pci::INTERRUPT_STATUS => {
                registers::read(&[std::mem::take(&mut self.interrupt_status)], within, data)
            }
            pci::DEVICE_CONFIGURATION => registers::read(&self.backend.configuration, within, data),
            pci::MSIX_TABLE => self.vectors.entries.read(within, data),
            pci::MSIX_PENDING => {
                let pending = self.sources.iter().zip(vectors_of(&self.common));
                let pending = pending.filter(|(source, _)| source.is_pending());
                let bits = pending.fold(0, |bits, (_, vector)| bits | 1u64.unbounded_shl(vector.into()));
                registers::read(&bits.to_le_bytes(), within, data);
            }
            _ => data.fill(0),
        }
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) -> Result<(), Stop> {
        let within = offset % pci::PAGE_BYTES;
        match offset - within {
            pci::COMMON => match self.common.write(within, data, &self.vectors) {
                Some(Request::Start) => self.start().map_err(Stop::Failure)?,
                Some(Request::Reset) => self.reset().map_err(Stop::Failure)?,
                None => {}
            },
            pci::MSIX_TABLE => self.vectors.entries.write(within, data),
            // A kick comes this way only while its doorbell is not connected.
            pci::DOORBELLS => {
                if let Some(doorbell) = self.doorbells.get(within / pci::DOORBELL_BYTES) {
                    // This fails only if kicks are waiting already.
                    let _ = doorbell.kick.write(1);
                }
            }
            _ => {}
        }
        self.rewire()
    }

    /// The backend hears nothing of a set-up that breaks the rules.
    fn start(&mut self) -> Result<(), String> {
        let enabled = self.common.queues.iter().enumerate().filter(|(_, queue)| queue.is_enabled);
        let rings = enabled.map(|(index, queue)| {
            let (kick, call) = (&self.doorbells[index].kick, &self.sources[index].call);
            Some(Ring { index, addresses: queue.locate(&self.memory)?, kick, call })
        });
        if let Some(rings) = rings.collect()
            && self.common.status & FEATURES_OK != 0
        {
            self.is_running = true;
            return self.backend.start(self.common.accepted, &self.memory, rings);
        }
        self.common.status |= NEEDS_RESET;
        self.interrupt_status |= CONFIGURATION_CHANGED;
        let _ = self.sources[self.doorbells.len()].call.write(1);
        Ok(())
    }

    fn reset(&mut self) -> Result<(), String> {
        if std::mem::take(&mut self.is_running) {
            self.backend.stop()?;
        }
        self.common = Common::new(self.backend.kind, self.backend.features);
        self.interrupt_status = 0;
        for source in &self.sources {
            // This fails if no signal waits.
            let _ = source.call.read();
        }
        Ok(())
    }

    fn rewire(&mut self) -> Result<(), Stop> {
        let failed = |error| Stop::Failure(format!("cannot connect a device to the guest: {error}"));
        for (source, vector) in self.sources.iter_mut().zip(vectors_of(&self.common)) {
            source
                .route(&*self.wiring, self.vectors.message(vector, self.function.msix()))
                .map_err(failed)?;
        }
        let base = self.function.base().filter(|_| self.is_running);
        for (index, Doorbell { kick, connected }) in self.doorbells.iter_mut().enumerate() {
            let wanted = base.map(|base| base + (pci::DOORBELLS + index * pci::DOORBELL_BYTES) as u64);
            if *connected != wanted {
                if let Some(address) = connected.take() {
                    self.wiring.disconnect_doorbell(kick, address).map_err(failed)?;
                }
                // The guest may have moved the BAR onto another's, and then that one keeps the address.
                *connected = wanted.filter(|&address| self.wiring.connect_doorbell(kick, address).is_ok());
            }
        }
        Ok(())
    }
}

/// In the order of [`Device::sources`].
fn vectors_of(common: &Common) -> impl Iterator<Item = u16> {
    common.queues.iter().map(|queue| queue.vector).chain([common.config_vector])
}
