//! A guest's memory, a private copy of it, and a reading of descriptor chains straight from virtio 1.2, §2.7.

use std::sync::Arc;

use ringway_vsock::limits::MAX_SPANS;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::rigs::driver::{INDIRECT, NEXT, WRITE};

pub const PAGE: usize = 4096;
pub const HIGH: u64 = 1 << 32;

/// Regions of a page each. The first two meet, and a hole lies before the third.
const REGIONS: [u64; 3] = [0, PAGE as u64, HIGH];

thread_local! {
    static MEMORY: Arc<GuestMemoryMmap> =
        Arc::new(GuestMemoryMmap::from_ranges(&REGIONS.map(|start| (GuestAddress(start), PAGE))).unwrap());
}

pub struct Guest {
    pub memory: Arc<GuestMemoryMmap>,
    /// What each region should hold.
    copy: [Vec<u8>; 3],
}

/// A run of guest memory within one region: the region's index, an offset and a length.
type Run = (usize, usize, usize);

pub struct Chain {
    /// Host addresses and lengths.
    pub spans: Vec<(usize, usize)>,
    /// It has nothing that a device might refuse or accept as it likes.
    pub is_plain: bool,
}

/// `None` if any byte is not guest memory.
fn runs(mut address: u64, mut length: usize) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    while length > 0 {
        let region = REGIONS.iter().position(|&start| (start..start + PAGE as u64).contains(&address))?;
        let offset = (address - REGIONS[region]) as usize;
        let bytes = length.min(PAGE - offset);
        runs.push((region, offset, bytes));
        (address, length) = (address + bytes as u64, length - bytes);
    }
    Some(runs)
}

impl Guest {
    pub fn new() -> Self {
        let guest = Self { memory: MEMORY.with(Arc::clone), copy: [0; 3].map(|zero| vec![zero; PAGE]) };
        REGIONS.iter().for_each(|&start| guest.memory.write_slice(&[0; PAGE], GuestAddress(start)).unwrap());
        guest
    }

    /// Does nothing outside guest memory.
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        if runs(address, bytes.len()).is_some() {
            self.memory.write_slice(bytes, GuestAddress(address)).unwrap();
            self.accept_changes(address, bytes.len());
        }
    }

    pub fn accept_changes(&mut self, address: u64, length: usize) {
        for (region, offset, bytes) in runs(address, length).unwrap() {
            let place = GuestAddress(REGIONS[region] + offset as u64);
            self.memory.read_slice(&mut self.copy[region][offset..][..bytes], place).unwrap();
        }
    }

    pub fn has_other_changes(&mut self) -> bool {
        let expected = self.copy.clone();
        REGIONS.iter().for_each(|&start| self.accept_changes(start, PAGE));
        self.copy != expected
    }

    /// The little-endian number in so many bytes.
    pub fn number(&self, address: u64, length: usize) -> Option<u128> {
        let mut bytes = Vec::with_capacity(16);
        for (region, offset, length) in runs(address, length)? {
            bytes.extend_from_slice(&self.copy[region][offset..][..length]);
        }
        bytes.resize(16, 0);
        Some(u128::from_le_bytes(bytes.try_into().unwrap()))
    }

    /// The chain that starts at `index`, or `None` if no device may take it.
    pub fn chain(&self, mut table: u64, size: u16, mut index: u16, is_writable: bool) -> Option<Chain> {
        let mut chain = Chain { spans: Vec::new(), is_plain: true };
        let (mut entries, mut is_indirect) = (u32::from(size), false);
        for position in 0..=MAX_SPANS + 1 {
            let place = table.checked_add(16 * u64::from(index)).filter(|_| u32::from(index) < entries)?;
            let descriptor = self.number(place, 16)?;
            let (address, length) = (descriptor as u64, (descriptor >> 64) as u32);
            let (flags, next) = ((descriptor >> 96) as u16, (descriptor >> 112) as u16);
            chain.is_plain &= length > 0 && position < usize::from(size) && flags < 2 * INDIRECT;
            if flags & INDIRECT != 0 {
                if std::mem::replace(&mut is_indirect, true) || length % 16 != 0 {
                    return None;
                }
                chain.is_plain &= flags == INDIRECT && address % 16 == 0 && length / 16 <= size.into();
                chain.is_plain &= runs(address, length as usize).is_some();
                (table, entries, index) = (address, length / 16, 0);
                continue;
            }
            if (flags & WRITE != 0) != is_writable {
                return None;
            }
            for (region, offset, bytes) in runs(address, length as usize)? {
                let start = self.memory.get_host_address(GuestAddress(REGIONS[region])).unwrap();
                chain.spans.push((start as usize + offset, bytes));
            }
            if flags & NEXT == 0 {
                return (chain.spans.len() <= MAX_SPANS).then_some(chain);
            }
            index = next;
        }
        None
    }
}
