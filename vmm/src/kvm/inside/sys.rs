//! The calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use kvm_bindings::kvm_userspace_memory_region;
use kvm_ioctls::VmFd;
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};
use vmm_sys_util::eventfd::EventFd;

use super::memory::Memory;

/// Makes `memory` the guest's, and keeps it mapped until the process ends.
pub fn give_memory(vm: &VmFd, memory: &Memory) -> io::Result<()> {
    std::mem::forget(memory.clone());
    for (slot, region) in (0..).zip(memory.iter()) {
        let region = kvm_userspace_memory_region {
            slot,
            flags: 0,
            guest_phys_addr: region.start_addr().0,
            memory_size: region.len(),
            userspace_addr: region.as_ptr() as u64,
        };
        // SAFETY: the range is one whole mapping, which the forgotten clone keeps for ever. It is only
        // accessed as volatile memory, so the guest may change it at any time.
        unsafe { vm.set_user_memory_region(region) }?;
    }
    Ok(())
}

pub fn borrow(event: &EventFd) -> BorrowedFd<'_> {
    // SAFETY: `event` owns the descriptor, and outlives the borrow.
    unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) }
}

/// With a heap for each thread, glibc opens files in `/proc` and `/sys` at times of its own choosing.
pub fn use_one_heap() {
    // SAFETY: this only sets a number, and no other thread exists yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

/// Ends every thread at once, with none of the clean-up that the filter would refuse.
pub fn exit(code: u8) -> ! {
    // SAFETY: nothing runs after it.
    unsafe { libc::_exit(code.into()) }
}
