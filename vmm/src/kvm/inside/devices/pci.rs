//! PCI configuration spaces: the host bridge's, and a modern virtio device's (virtio 1.2, section 4.1).

use super::msix::Switch;
use super::registers::Registers;

/// A device has one BAR, with a page for each of these.
pub const COMMON: usize = 0x0000;
pub const INTERRUPT_STATUS: usize = 0x1000;
pub const DEVICE_CONFIGURATION: usize = 0x2000;
pub const DOORBELLS: usize = 0x3000;
pub const MSIX_TABLE: usize = 0x4000;
pub const MSIX_PENDING: usize = 0x5000;
pub const PAGE_BYTES: usize = 0x1000;
pub const BAR_BYTES: u32 = 0x8000;
pub const DOORBELL_BYTES: usize = 4;

const SPACE_BYTES: usize = 256;
const VENDOR: usize = 0x00;
const DEVICE: usize = 0x02;
const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const REVISION: usize = 0x08;
const CLASS: usize = 0x0a;
const BAR: usize = 0x10;
const SUBSYSTEM: usize = 0x2c;
const FIRST_CAPABILITY: usize = 0x34;
/// The first capability is MSI-X, and this is its control word.
const MSIX_CONTROL: usize = CAPABILITIES + 2;
const CAPABILITIES: usize = 0x40;

const DECODES_MEMORY: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const NO_PIN_INTERRUPT: u16 = 1 << 10;
const HAS_CAPABILITIES: u16 = 1 << 4;
const MSIX_MASKED: u16 = 1 << 14;
const MSIX_ENABLED: u16 = 1 << 15;

pub fn host_bridge() -> Registers {
    // Red Hat's ids for a generic bridge.
    identify(0x1b36, 0x0008, 0x0600)
}

fn identify(vendor: u16, device: u16, class: u16) -> Registers {
    let mut space = Registers::new(SPACE_BYTES);
    for (offset, value) in [(VENDOR, vendor), (DEVICE, device), (CLASS, class)] {
        space.set(offset, &value.to_le_bytes());
    }
    space
}

/// A virtio device's space. It has no interrupt pin, so a driver must use MSI-X.
pub struct Function(pub Registers);

impl Function {
    pub fn new(virtio_id: u16, bar: u32, vectors: u16) -> Self {
        let (vendor, device, unassigned_class) = (0x1af4, 0x1040 + virtio_id, 0xff00);
        let mut space = identify(vendor, device, unassigned_class);
        space.set(SUBSYSTEM, &space.get::<4>(VENDOR));
        space.set(REVISION, &[1]);
        space.set(STATUS, &HAS_CAPABILITIES.to_le_bytes());
        space.allow(COMMAND, &(DECODES_MEMORY | BUS_MASTER | NO_PIN_INTERRUPT).to_le_bytes());
        space.set(BAR, &bar.to_le_bytes());
        space.allow(BAR, &(!(BAR_BYTES - 1)).to_le_bytes());
        space.allow(MSIX_CONTROL, &(MSIX_ENABLED | MSIX_MASKED).to_le_bytes());

        // In words. The first byte is the kind, and the second will lead to the next.
        let msix = vec![0x11 | u32::from(vectors - 1) << 16, MSIX_TABLE as u32, MSIX_PENDING as u32];
        let virtio = |structure: u32, offset: usize, more: &[u32]| {
            let first = 0x09 | (16 + 4 * more.len() as u32) << 16 | structure << 24;
            [&[first, 0, offset as u32, PAGE_BYTES as u32], more].concat()
        };
        let capabilities = [
            msix,
            virtio(1, COMMON, &[]),
            virtio(2, DOORBELLS, &[DOORBELL_BYTES as u32]),
            virtio(3, INTERRUPT_STATUS, &[]),
            virtio(4, DEVICE_CONFIGURATION, &[]),
        ];
        let (mut link, mut offset) = (FIRST_CAPABILITY, CAPABILITIES);
        for words in capabilities {
            space.set(link, &[offset as u8]);
            link = offset + 1;
            for word in words {
                space.set(offset, &word.to_le_bytes());
                offset += 4;
            }
        }
        Self(space)
    }

    /// Where the BAR is, if the device answers there.
    pub fn base(&self) -> Option<u64> {
        let command = u16::from_le_bytes(self.0.get(COMMAND));
        (command & DECODES_MEMORY != 0).then(|| u32::from_le_bytes(self.0.get(BAR)).into())
    }

    pub fn msix(&self) -> Switch {
        match u16::from_le_bytes(self.0.get(MSIX_CONTROL)) & (MSIX_ENABLED | MSIX_MASKED) {
            MSIX_ENABLED => Switch::On,
            _ => Switch::Held,
        }
    }
}
