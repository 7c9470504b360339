//! The file by which a guest's init passes on its command's output. What it is given goes to standard output.

use std::ffi::CStr;
use std::io::{Read, Result};
use std::time::Duration;

use fuse_backend_rs::abi::fuse_abi::{Attr, InHeader, stat64};
use fuse_backend_rs::api::filesystem::{Context, Entry, FileSystem, OpenOptions, ROOT_ID, ZeroCopyReader};
use ringway_tunnel::stdio::LOG_FILE;
use rustix::io::retry_on_intr;

const NODE: u64 = u64::MAX - 1;

/// The most that one request writes, as it holds up all others until the reader has taken it.
const MAX_WRITE_BYTES: u32 = 64 << 10;

pub struct Output;

impl Output {
    pub fn claims(request: &InHeader) -> bool {
        request.nodeid == NODE
    }

    /// The file, if that is what this name is.
    pub fn find(parent: u64, name: &CStr) -> Option<Entry> {
        (parent == ROOT_ID && name == LOG_FILE).then(|| Entry {
            inode: NODE,
            attr: status(),
            ..Entry::default()
        })
    }
}

fn status() -> stat64 {
    Attr { ino: NODE, mode: libc::S_IFREG | 0o200, nlink: 1, ..Attr::default() }.into()
}

impl FileSystem for Output {
    type Inode = u64;
    type Handle = u64;

    fn getattr(&self, _: &Context, _: u64, _: Option<u64>) -> Result<(stat64, Duration)> {
        Ok((status(), Duration::ZERO))
    }

    fn open(&self, _: &Context, _: u64, _: u32, _: u32) -> Result<(Option<u64>, OpenOptions, Option<u32>)> {
        Ok((Some(0), OpenOptions::DIRECT_IO, None))
    }

    fn write(
        &self,
        _: &Context,
        _: u64,
        _: u64,
        guest: &mut dyn ZeroCopyReader,
        size: u32,
        _: u64,
        _: Option<u64>,
        _: bool,
        _: u32,
        _: u32,
    ) -> Result<usize> {
        let mut bytes = Vec::new();
        guest.take(size.min(MAX_WRITE_BYTES).into()).read_to_end(&mut bytes)?;
        Ok(retry_on_intr(|| rustix::io::write(rustix::stdio::stdout(), &bytes))?)
    }

    fn release(&self, _: &Context, _: u64, _: u32, _: u64, _: bool, _: bool, _: Option<u64>) -> Result<()> {
        Ok(())
    }
}
