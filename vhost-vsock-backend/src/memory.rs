//! Where a descriptor lies in guest memory.

#![allow(unsafe_code)]

use ringway_vsock::Span;
use vm_memory::{Address, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

/// Appends the spans of `length` bytes at `address`, one for each region that they cross. `None` if any of them
/// is not guest memory.
///
/// The spans are only for a [`Rings`](ringway_vsock::Rings) to lend, while it keeps `memory` alive.
pub(crate) fn resolve(
    memory: &GuestMemoryMmap,
    mut address: GuestAddress,
    mut length: usize,
    spans: &mut Vec<Span>,
) -> Option<()> {
    while length > 0 {
        let (region, offset) = memory.to_region_addr(address)?;
        let piece = length.min((region.len() - offset.raw_value()) as usize);
        // SAFETY: the piece lies within the region, which is mapped for reading and writing and never borrowed.
        // The queue that lends the span holds `memory`, and is not stopped or dropped during a loan.
        spans.push(unsafe { Span::new(region.get_host_address(offset).ok()?, piece) });
        length -= piece;
        address = address.checked_add(piece as u64)?;
    }
    Some(())
}
