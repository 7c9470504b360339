//! Asks the dynamic loader what it has loaded.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The loader and the libraries, by the names that they were opened with. Unlike the names in `/proc/self/maps`,
/// those are the ones that the executable asks for, and they outlast an upgrade.
pub(super) fn loaded_libraries() -> Vec<PathBuf> {
    unsafe extern "C" fn note(object: *mut libc::dl_phdr_info, _: usize, paths: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the pointer that it was given below.
        let (name, paths) = unsafe { ((*object).dlpi_name, &mut *paths.cast::<Vec<PathBuf>>()) };
        if !name.is_null() {
            // SAFETY: the name is a C string, which lasts through this call.
            let name = unsafe { CStr::from_ptr(name) }.to_bytes();
            // The executable has no name here, and the vDSO has no folder.
            paths.extend(name.contains(&b'/').then(|| OsStr::from_bytes(name).into()));
        }
        0
    }
    let mut paths = Vec::<PathBuf>::new();
    // SAFETY: no crate that we use wraps this call. `note` runs on this thread, and only until the call returns.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut paths).cast()) };
    paths
}
