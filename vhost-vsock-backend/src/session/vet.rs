//! Which requests the daemon is shown. By itself it would map any memory, take any descriptor, and grant
//! features that were never offered.

use std::fs::{self, File};
use std::io::{Error, Result};
use std::os::fd::AsRawFd;

use rustix::fs::{FsWord, SealFlags, fcntl_get_seals, fstatfs};
use vhost::vhost_user::message::FrontendReq;

use crate::guard;
use crate::limits::{MAX_MAPPED_BYTES, MAX_MEMORY_BYTES};

const TMPFS_MAGIC: FsWord = 0x0102_1994;
const HUGETLBFS_MAGIC: FsWord = 0x9584_58f6;
const FUSE_MAGIC: FsWord = 0x6573_5546;

/// A memory table is a count, and then for each region its guest address, size, frontend address and file offset.
const TABLE_HEAD_BYTES: usize = 8;
const REGION_BYTES: usize = 32;

pub(super) fn check(request: u32, body: &[u8], files: &[File], require_seal: bool) -> Result<()> {
    use FrontendReq::*;
    match FrontendReq::try_from(request) {
        Ok(SET_MEM_TABLE) => check_table(body, files, require_seal),
        Ok(SET_VRING_KICK | SET_VRING_CALL | SET_VRING_ERR) => files.iter().try_for_each(check_eventfd),
        Ok(
            SET_OWNER
            | RESET_OWNER
            | RESET_DEVICE
            | GET_FEATURES
            | SET_FEATURES
            | GET_PROTOCOL_FEATURES
            | SET_PROTOCOL_FEATURES
            | GET_QUEUE_NUM
            | GET_CONFIG
            | SET_CONFIG
            | SET_VRING_NUM
            | SET_VRING_ADDR
            | SET_VRING_BASE
            | GET_VRING_BASE
            | SET_VRING_ENABLE,
        ) => Ok(()),
        _ => Err(Error::other(format!("request {request} is not one that this device offers"))),
    }
}

/// Anything else could block the device's owner, or wake it without end.
fn check_eventfd(file: &File) -> Result<()> {
    let name = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    refuse_if(name.as_os_str() != "anon_inode:[eventfd]", "a queue's descriptor is not an eventfd")
}

/// The daemon refuses a table whose count, length and files disagree, before it maps anything.
fn check_table(body: &[u8], files: &[File], require_seal: bool) -> Result<()> {
    let (regions, _) = body.get(TABLE_HEAD_BYTES..).unwrap_or_default().as_chunks::<REGION_BYTES>();
    let mut total = 0u64;
    for (region, file) in regions.iter().zip(files) {
        let field = |index: usize| u64::from_ne_bytes(region.as_chunks().0[index]);
        total = total.saturating_add(field(1));
        check_region(file, field(3), field(1), require_seal)?;
    }
    if total > MAX_MEMORY_BYTES {
        return Err(Error::other(format!("the guest's memory is over {} GiB", MAX_MEMORY_BYTES >> 30)));
    }
    refuse_if(guard::mapped_bytes() + total > MAX_MAPPED_BYTES, "other guests have taken the address space")
}

fn check_region(file: &File, offset: u64, bytes: u64, require_seal: bool) -> Result<()> {
    let system = fstatfs(file)?;
    if require_seal {
        let is_sealed = fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        refuse_if(!is_sealed, "a memory region is not sealed against shrinking")?;
        // A huge page may be missing when it is first touched.
        refuse_if(system.f_type != TMPFS_MAGIC, "a memory region is not made of ordinary pages")?;
    }
    // The core would wait for that server at each page fault.
    refuse_if(system.f_type == FUSE_MAGIC, "a memory region is on a FUSE file system")?;
    // Such a mapping could be neither replaced nor unmapped.
    let is_ragged = system.f_type == HUGETLBFS_MAGIC && !bytes.is_multiple_of(system.f_bsize as u64);
    refuse_if(is_ragged, "a memory region ends inside a huge page")?;
    // A device, such as DAX memory, has no length to compare.
    let file = file.metadata()?;
    let is_short = file.is_file() && offset.checked_add(bytes).is_none_or(|end| end > file.len());
    refuse_if(is_short, "a memory region is larger than its file")
}

fn refuse_if(is_wrong: bool, reason: &'static str) -> Result<()> {
    if is_wrong { Err(Error::other(reason)) } else { Ok(()) }
}
