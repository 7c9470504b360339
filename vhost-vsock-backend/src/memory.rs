//! Guest memory: whether it is safe to map, and where a descriptor lies in it.

#![allow(unsafe_code)]

use std::io;

use ringway_vsock::Span;
use rustix::fs::{FsWord, SealFlags, fcntl_get_seals, fstatfs};
use vm_memory::{Address, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

const TMPFS_MAGIC: FsWord = 0x0102_1994;

/// Touching a mapping beyond its file's end would kill the process with `SIGBUS`.
pub(crate) fn check(memory: &GuestMemoryMmap, require_seal: bool) -> io::Result<()> {
    for region in memory.iter() {
        let place = region.file_offset().ok_or_else(|| io::Error::other("a memory region has no file"))?;
        if require_seal && !fcntl_get_seals(place.file()).is_ok_and(|seals| seals.contains(SealFlags::SHRINK))
        {
            return Err(io::Error::other("a memory region is not sealed against shrinking"));
        }
        // A huge page may be missing when it is first touched.
        if require_seal && fstatfs(place.file())?.f_type != TMPFS_MAGIC {
            return Err(io::Error::other("a memory region is not made of ordinary pages"));
        }
        let file = place.file().metadata()?;
        // A device, such as DAX memory, has no length to compare.
        if file.is_file() && place.start().checked_add(region.len()).is_none_or(|end| end > file.len()) {
            return Err(io::Error::other("a memory region is larger than its file"));
        }
    }
    Ok(())
}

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
