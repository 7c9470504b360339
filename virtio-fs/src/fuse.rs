//! The FUSE requests that are served. Any other is answered with `ENOSYS`.
//!
//! So the guest has no extended attributes, and hence no file capabilities or ACLs, and no `ioctl`.
//! Its kernel keeps locks to itself. Writes are not cached there: the host has them when `write` returns.

use std::ffi::CStr;
use std::io::{IoSlice, Read, Result};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fuse_backend_rs::abi::fuse_abi::{CreateIn, stat64, statvfs64};
use fuse_backend_rs::api::filesystem::{
    Context, DirEntry, Entry, FileSystem, FsOptions, OpenOptions, SetattrValid, ZeroCopyReader,
    ZeroCopyWriter,
};
use rustix::fs::{self, AtFlags, FallocateFlags, RenameFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags, pwritev2};

use crate::attributes;
use crate::changes::Echo;
use crate::nodes::Name;
use crate::output::Output;
use crate::share::Share;

/// Requests are served one at a time, so the lock is never waited for.
pub struct Fuse(Mutex<Share>);

impl Fuse {
    pub fn new(share: Share) -> Self {
        Self(Mutex::new(share))
    }

    pub fn share(&self) -> MutexGuard<'_, Share> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl FileSystem for Fuse {
    type Inode = u64;
    type Handle = u64;

    fn init(&self, _: FsOptions) -> Result<FsOptions> {
        self.share().reset();
        Ok(FsOptions::ASYNC_READ
            | FsOptions::ATOMIC_O_TRUNC
            | FsOptions::AUTO_INVAL_DATA
            | FsOptions::BIG_WRITES
            | FsOptions::DO_READDIRPLUS
            | FsOptions::MAX_PAGES
            | FsOptions::PARALLEL_DIROPS
            | FsOptions::READDIRPLUS_AUTO)
    }

    fn destroy(&self) {
        self.share().reset();
    }

    fn lookup(&self, _: &Context, parent: u64, name: &CStr) -> Result<Entry> {
        let imagined = Echo::find_steps(parent, name).or_else(|| Output::find(parent, name));
        imagined.map_or_else(|| self.share().look_up(parent, Name::new(name)?), Ok)
    }

    fn forget(&self, _: &Context, node: u64, count: u64) {
        self.share().forget(node, count);
    }

    fn getattr(&self, _: &Context, node: u64, _: Option<u64>) -> Result<(stat64, Duration)> {
        self.share().status(node)
    }

    fn setattr(
        &self,
        _: &Context,
        node: u64,
        wanted: stat64,
        handle: Option<u64>,
        which: SetattrValid,
    ) -> Result<(stat64, Duration)> {
        let mut share = self.share();
        share.change(node, handle, &wanted, which)?;
        share.guest_wrote(node);
        share.status(node)
    }

    fn statfs(&self, _: &Context, node: u64) -> Result<statvfs64> {
        attributes::space(self.share().nodes.place(node)?)
    }

    fn readlink(&self, _: &Context, node: u64) -> Result<Vec<u8>> {
        Ok(fs::readlinkat(self.share().nodes.place(node)?, c"", Vec::new())?.into_bytes())
    }

    fn symlink(&self, _: &Context, target: &CStr, parent: u64, name: &CStr) -> Result<Entry> {
        self.share().make_symlink(parent, Name::new(name)?, target)
    }

    fn mknod(&self, _: &Context, parent: u64, name: &CStr, mode: u32, _: u32, _: u32) -> Result<Entry> {
        self.share().make_node(parent, Name::new(name)?, mode)
    }

    fn mkdir(&self, _: &Context, parent: u64, name: &CStr, mode: u32, _: u32) -> Result<Entry> {
        self.share().make_folder(parent, Name::new(name)?, mode)
    }

    fn link(&self, _: &Context, node: u64, parent: u64, name: &CStr) -> Result<Entry> {
        self.share().link(node, parent, Name::new(name)?)
    }

    fn unlink(&self, _: &Context, parent: u64, name: &CStr) -> Result<()> {
        self.share().remove(parent, Name::new(name)?, AtFlags::empty())
    }

    fn rmdir(&self, _: &Context, parent: u64, name: &CStr) -> Result<()> {
        self.share().remove(parent, Name::new(name)?, AtFlags::REMOVEDIR)
    }

    fn rename(&self, _: &Context, from: u64, old: &CStr, to: u64, new: &CStr, flags: u32) -> Result<()> {
        let flags = RenameFlags::from_bits_retain(flags);
        self.share().rename((from, Name::new(old)?), (to, Name::new(new)?), flags)
    }

    fn open(
        &self,
        caller: &Context,
        node: u64,
        flags: u32,
        _: u32,
    ) -> Result<(Option<u64>, OpenOptions, Option<u32>)> {
        let (handle, options) = self.share().open(caller.pid as u32, node, flags)?;
        Ok((Some(handle), options, None))
    }

    fn create(
        &self,
        _: &Context,
        parent: u64,
        name: &CStr,
        how: CreateIn,
    ) -> Result<(Entry, Option<u64>, OpenOptions, Option<u32>)> {
        let (entry, handle) = self.share().create(parent, Name::new(name)?, how.flags, how.mode)?;
        Ok((entry, Some(handle), OpenOptions::empty(), None))
    }

    fn read(
        &self,
        _: &Context,
        _: u64,
        handle: u64,
        guest: &mut dyn ZeroCopyWriter,
        size: u32,
        offset: u64,
        _: Option<u64>,
        _: u32,
    ) -> Result<usize> {
        guest.write_from(self.share().handles.file(handle)?, size as usize, offset)
    }

    fn write(
        &self,
        _: &Context,
        node: u64,
        handle: u64,
        guest: &mut dyn ZeroCopyReader,
        size: u32,
        offset: u64,
        _: Option<u64>,
        from_mapping: bool,
        flags: u32,
        _: u32,
    ) -> Result<usize> {
        let mut share = self.share();
        let file = share.handles.file(handle)?;
        let written = if flags & libc::O_APPEND as u32 != 0 && !from_mapping {
            // The host may be appending too, so only its kernel knows where the end is.
            let mut bytes = Vec::new();
            guest.take(size.into()).read_to_end(&mut bytes)?;
            pwritev2(file, &[IoSlice::new(&bytes)], offset, ReadWriteFlags::APPEND)?
        } else {
            guest.read_to(file, size as usize, offset)?
        };
        share.guest_wrote(node);
        Ok(written)
    }

    fn fsync(&self, _: &Context, _: u64, data_only: bool, handle: u64) -> Result<()> {
        let mut share = self.share();
        let file = share.handles.file(handle)?;
        if data_only { file.sync_data() } else { file.sync_all() }
    }

    fn fallocate(
        &self,
        _: &Context,
        node: u64,
        handle: u64,
        mode: u32,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let mut share = self.share();
        fs::fallocate(share.handles.file(handle)?, FallocateFlags::from_bits_retain(mode), offset, length)?;
        share.guest_wrote(node);
        Ok(())
    }

    fn lseek(&self, _: &Context, _: u64, handle: u64, offset: u64, whence: u32) -> Result<u64> {
        let target = match whence as i32 {
            libc::SEEK_DATA => SeekFrom::Data(offset),
            libc::SEEK_HOLE => SeekFrom::Hole(offset),
            _ => return Err(Errno::INVAL.into()),
        };
        Ok(fs::seek(self.share().handles.file(handle)?, target)?)
    }

    fn release(
        &self,
        _: &Context,
        _: u64,
        _: u32,
        handle: u64,
        _: bool,
        _: bool,
        _: Option<u64>,
    ) -> Result<()> {
        self.share().handles.close(handle);
        Ok(())
    }

    fn opendir(&self, _: &Context, node: u64, _: u32) -> Result<(Option<u64>, OpenOptions)> {
        Ok((Some(self.share().open_folder(node)?), OpenOptions::empty()))
    }

    fn readdir(
        &self,
        _: &Context,
        node: u64,
        handle: u64,
        _: u32,
        offset: u64,
        add: &mut dyn FnMut(DirEntry) -> Result<usize>,
    ) -> Result<()> {
        self.share().list((node, handle), offset, false, &mut |listed, _| add(listed))
    }

    fn readdirplus(
        &self,
        _: &Context,
        node: u64,
        handle: u64,
        _: u32,
        offset: u64,
        add: &mut dyn FnMut(DirEntry, Entry) -> Result<usize>,
    ) -> Result<()> {
        self.share().list((node, handle), offset, true, add)
    }

    fn fsyncdir(&self, caller: &Context, node: u64, data_only: bool, handle: u64) -> Result<()> {
        self.fsync(caller, node, data_only, handle)
    }

    fn releasedir(&self, _: &Context, _: u64, _: u32, handle: u64) -> Result<()> {
        self.share().handles.close(handle);
        Ok(())
    }
}
