//! What a driver and a device agree on: virtio's common configuration (virtio 1.2, section 4.1.4.3).

use vhost::VringConfigData;
use virtio_bindings::virtio_config::{
    VIRTIO_CONFIG_S_DRIVER_OK, VIRTIO_CONFIG_S_FEATURES_OK, VIRTIO_CONFIG_S_NEEDS_RESET,
};
use vm_memory::{GuestAddress, GuestMemoryBackend};

use super::super::backend::{Kind, VERSION_1};
use super::super::msix::{NO_VECTOR, Table};
use super::super::{Memory, registers};

pub const DEVICE_FEATURE_SELECT: usize = 0x00;
pub const DEVICE_FEATURE: usize = 0x04;
pub const DRIVER_FEATURE_SELECT: usize = 0x08;
pub const DRIVER_FEATURE: usize = 0x0c;
pub const CONFIG_VECTOR: usize = 0x10;
pub const NUM_QUEUES: usize = 0x12;
pub const STATUS: usize = 0x14;
pub const QUEUE_SELECT: usize = 0x16;
pub const QUEUE_SIZE: usize = 0x18;
pub const QUEUE_VECTOR: usize = 0x1a;
pub const QUEUE_ENABLE: usize = 0x1c;
pub const QUEUE_NOTIFY_OFF: usize = 0x1e;
/// The descriptors, the driver's ring and the device's ring.
pub const QUEUE_ADDRESSES: usize = 0x20;
const END: usize = 0x38;

pub const FEATURES_OK: u8 = VIRTIO_CONFIG_S_FEATURES_OK as u8;
pub const DRIVER_OK: u8 = VIRTIO_CONFIG_S_DRIVER_OK as u8;
pub const NEEDS_RESET: u8 = VIRTIO_CONFIG_S_NEEDS_RESET as u8;

/// What a write asks of the device.
pub enum Request {
    Start,
    Reset,
}

pub struct Common {
    pub status: u8,
    pub accepted: u64,
    pub config_vector: u16,
    pub queues: Vec<Queue>,
    offered: u64,
    device_select: u32,
    driver_select: u32,
    queue_select: u16,
}

#[derive(Clone)]
pub struct Queue {
    pub is_enabled: bool,
    pub vector: u16,
    size: u16,
    max_size: u16,
    addresses: [[u8; 8]; 3],
}

impl Common {
    pub fn new(kind: Kind, offered: u64) -> Self {
        let size = kind.queue_size;
        let queue =
            Queue { is_enabled: false, vector: NO_VECTOR, size, max_size: size, addresses: [[0; 8]; 3] };
        Self {
            status: 0,
            accepted: 0,
            config_vector: NO_VECTOR,
            queues: vec![queue; kind.queues.into()],
            offered,
            device_select: 0,
            driver_select: 0,
            queue_select: 0,
        }
    }

    pub fn read(&self, offset: usize, data: &mut [u8]) {
        let mut bytes = [0; END];
        let mut put = |offset: usize, value: &[u8]| bytes[offset..][..value.len()].copy_from_slice(value);
        let half = |features: u64, select| if select < 2 { (features >> (32 * select)) as u32 } else { 0 };
        put(DEVICE_FEATURE_SELECT, &self.device_select.to_le_bytes());
        put(DEVICE_FEATURE, &half(self.offered, self.device_select).to_le_bytes());
        put(DRIVER_FEATURE_SELECT, &self.driver_select.to_le_bytes());
        put(DRIVER_FEATURE, &half(self.accepted, self.driver_select).to_le_bytes());
        put(CONFIG_VECTOR, &self.config_vector.to_le_bytes());
        put(NUM_QUEUES, &(self.queues.len() as u16).to_le_bytes());
        put(STATUS, &[self.status]);
        put(QUEUE_SELECT, &self.queue_select.to_le_bytes());
        if let Some(queue) = self.queues.get(usize::from(self.queue_select)) {
            put(QUEUE_SIZE, &queue.size.to_le_bytes());
            put(QUEUE_VECTOR, &queue.vector.to_le_bytes());
            put(QUEUE_ENABLE, &[queue.is_enabled.into()]);
            put(QUEUE_NOTIFY_OFF, &self.queue_select.to_le_bytes());
            put(QUEUE_ADDRESSES, queue.addresses.as_flattened());
        }
        registers::read(&bytes, offset, data);
    }

    /// A write of the wrong width, or at the wrong time, is dropped.
    pub fn write(&mut self, offset: usize, data: &[u8], vectors: &Table) -> Option<Request> {
        let mut value = [0; 4];
        registers::read(data, 0, &mut value);
        let value = u32::from_le_bytes(value);
        match (offset, data.len()) {
            (DEVICE_FEATURE_SELECT, 4) => self.device_select = value,
            (DRIVER_FEATURE_SELECT, 4) => self.driver_select = value,
            (DRIVER_FEATURE, 4) if self.status & FEATURES_OK == 0 && self.driver_select < 2 => {
                let shift = 32 * self.driver_select;
                self.accepted = self.accepted & !(0xffff_ffff << shift) | u64::from(value) << shift;
            }
            (CONFIG_VECTOR, 2) => self.config_vector = vectors.check(value as u16),
            (STATUS, 1) => return self.set_status(value as u8),
            (QUEUE_SELECT, 2) => self.queue_select = value as u16,
            field => {
                let queue = self.queues.get_mut(usize::from(self.queue_select))?;
                match field {
                    (QUEUE_VECTOR, 2) => queue.vector = vectors.check(value as u16),
                    _ if queue.is_enabled || self.status & DRIVER_OK != 0 => {}
                    (QUEUE_SIZE, 2) => queue.size = value as u16,
                    (QUEUE_ENABLE, 2) => queue.is_enabled = value == 1,
                    (QUEUE_ADDRESSES..END, width @ (4 | 8)) if offset.is_multiple_of(width) => {
                        queue.addresses.as_flattened_mut()[offset - QUEUE_ADDRESSES..][..width]
                            .copy_from_slice(data);
                    }
                    _ => {}
                }
            }
        }
        None
    }

    /// Only a reset clears a bit.
    fn set_status(&mut self, status: u8) -> Option<Request> {
        if status == 0 {
            return Some(Request::Reset);
        }
        let mut added = status & !self.status & !NEEDS_RESET;
        if self.accepted & !self.offered != 0 || self.accepted & VERSION_1 == 0 {
            added &= !FEATURES_OK;
        }
        self.status |= added;
        (added & DRIVER_OK != 0).then_some(Request::Start)
    }
}

impl Queue {
    /// Its parts' addresses in this process, if it has a legal size and each is aligned and wholly in memory.
    pub fn locate(&self, memory: &Memory) -> Option<VringConfigData> {
        if !self.size.is_power_of_two() || self.size > self.max_size {
            return None;
        }
        let locate = |part: usize, alignment: u64, fixed_bytes: usize, entry_bytes: usize| {
            let address = GuestAddress(u64::from_le_bytes(self.addresses[part]));
            memory.get_slice(address, fixed_bytes + entry_bytes * usize::from(self.size)).ok()?;
            address.0.is_multiple_of(alignment).then_some(memory.get_host_address(address).ok()? as u64)
        };
        Some(VringConfigData {
            queue_max_size: self.max_size,
            queue_size: self.size,
            desc_table_addr: locate(0, 16, 0, 16)?,
            avail_ring_addr: locate(1, 2, 6, 2)?,
            used_ring_addr: locate(2, 4, 6, 8)?,
            flags: 0,
            log_addr: None,
        })
    }
}
