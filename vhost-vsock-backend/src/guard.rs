//! Survives guest memory that vanishes.
//!
//! Touching a page that its file no longer has, or cannot get, raises `SIGBUS`. The handler here puts private
//! zeros in place of the whole region and lets the access go on. To the code that was interrupted, the guest has
//! merely changed its memory. The device stops when it next looks at a queue.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap};

struct Region {
    bytes: usize,
    is_lost: Arc<AtomicBool>,
}

/// By their addresses. The handler may lock this: a fault comes from the access that caused it, and nobody touches
/// guest memory while holding the lock.
static REGIONS: Mutex<BTreeMap<usize, Region>> = Mutex::new(BTreeMap::new());

fn regions() -> MutexGuard<'static, BTreeMap<usize, Region>> {
    REGIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The address space that all guarded memory takes.
pub(crate) fn mapped_bytes() -> u64 {
    regions().values().map(|region| region.bytes as u64).sum()
}

/// Its memory may be touched for as long as it lives.
pub(crate) struct Guard {
    /// Stays mapped until its regions are off the list, so that no address is listed for another mapping.
    memory: Arc<GuestMemoryMmap>,
    is_lost: Arc<AtomicBool>,
}

impl Guard {
    /// No region of `memory` may have a guard already.
    pub(crate) fn new(memory: Arc<GuestMemoryMmap>) -> Self {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(install_handler);
        let is_lost = Arc::<AtomicBool>::default();
        regions().extend(memory.iter().map(|region| {
            (region.as_ptr() as usize, Region { bytes: region.size(), is_lost: is_lost.clone() })
        }));
        Self { memory, is_lost }
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::Relaxed)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut regions = regions();
        self.memory.iter().for_each(|region| drop(regions.remove(&(region.as_ptr() as usize))));
    }
}

fn install_handler() {
    // SAFETY: a `sigaction` is integers and pointers, for which zero is valid: no flag, and no signal masked.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags) = (on_bus_error as *const () as usize, libc::SA_SIGINFO);
    // SAFETY: the handler has the signature that `SA_SIGINFO` calls for. It neither allocates nor unwinds.
    unsafe { libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut()) };
}

extern "C" fn on_bus_error(_signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`. The address is used only with a code that has one.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr() as usize) };
    if !(matches!(code, libc::BUS_ADRERR | libc::BUS_MCEERR_AR) && replace_region_at(address)) {
        // SAFETY: both calls are safe in a handler. The process ends as it would have without ours.
        unsafe {
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
            libc::raise(libc::SIGBUS);
        }
    }
}

fn replace_region_at(address: usize) -> bool {
    let regions = regions();
    let found = regions.range(..=address).next_back();
    let Some((&start, region)) = found.filter(|(start, region)| address - **start < region.bytes) else {
        return false;
    };
    region.is_lost.store(true, Ordering::Relaxed);
    let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
    // SAFETY: the range is a whole mapping of guest memory, which its guard keeps while it is listed. That is never
    // borrowed, and may change at any moment. It stays readable and writable, and its owner unmaps it as before.
    unsafe { mmap_anonymous(start as *mut _, region.bytes, ProtFlags::READ | ProtFlags::WRITE, flags) }
        .is_ok()
}
