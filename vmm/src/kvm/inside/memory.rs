//! The guest's memory: one file, which the backends map too.

use std::fs::File;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vm_memory::{FileOffset, GuestAddress, GuestMemoryMmap};

use super::layout::HOLE;
use crate::process::{Context, Error};

pub type Memory = GuestMemoryMmap<()>;

/// A page costs the host nothing until it is touched. The size is sealed, so no mapping of it can fault.
pub fn allocate(bytes: u64) -> Result<Memory, Error> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let file = File::from(memfd_create("ringway-guest", flags).context("make the guest's memory")?);
    file.set_len(bytes).context("size the guest's memory")?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)
        .context("seal the guest's memory")?;

    let (file, low) = (Arc::new(file), bytes.min(HOLE.start));
    let regions = [(0, 0, low), (HOLE.end, low, bytes - low)].into_iter().filter(|&(_, _, size)| size > 0);
    Memory::from_ranges_with_files(regions.map(|(address, offset, size)| {
        (GuestAddress(address), size as usize, Some(FileOffset::from_arc(file.clone(), offset)))
    }))
    .map_err(|error| {
        Error::host(
            format!("cannot map the guest's memory: {error}"),
            "Give the sandbox less memory, or raise the limit on address space (`ulimit -v`).",
        )
    })
}

#[cfg(test)]
mod tests {
    use vm_memory::{Bytes, GuestMemoryBackend, GuestMemoryRegion};

    use super::*;

    #[test]
    fn memory_goes_round_the_hole_and_cannot_be_resized() {
        let memory = allocate(5 << 30).unwrap();
        let regions: Vec<_> = memory.iter().map(|region| (region.start_addr().0, region.len())).collect();
        assert_eq!(regions, [(0, 3 << 30), (4 << 30, 2 << 30)]);
        memory.write_obj(7u8, GuestAddress(4 << 30)).unwrap();
        assert_eq!(memory.read_obj::<u8>(GuestAddress(0)).unwrap(), 0);

        let file = memory.iter().next().unwrap().file_offset().unwrap().file();
        assert!(file.set_len(1 << 30).is_err() && file.set_len(6 << 30).is_err());
        assert_eq!(allocate(3 << 30).unwrap().num_regions(), 1);
    }
}
