//! Opening files and listing folders.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;

use fuse_backend_rs::api::filesystem::{DirEntry, Entry, OpenOptions};
use rustix::fs::{FileType, Mode, OFlags, RawDir, SeekFrom, openat, seek};
use rustix::io::Errno;
use rustix::path::DecInt;

use super::Share;
use crate::attributes::{Status, permissions};
use crate::limits;
use crate::nodes::{Name, Place};

/// The guest asks for a page of entries at a time.
const LISTING_BYTES: usize = 4096;

/// The flags of `open` that reach the host. The guest's kernel sees to the rest.
fn honoured(flags: u32) -> OFlags {
    OFlags::from_bits_retain(flags) & (OFlags::RWMODE | OFlags::TRUNC)
}

impl Share {
    /// Opens a regular file or a folder, and nothing else.
    pub(super) fn reopen(&mut self, id: u64, place: &Place, flags: OFlags) -> io::Result<File> {
        if !matches!(self.nodes.get(id)?.identity.kind(), FileType::RegularFile | FileType::Directory) {
            return Err(Errno::PERM.into());
        }
        // Without `NONBLOCK`, a lease that a host process holds would stop the whole share.
        let flags = flags | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(&self.descriptors, DecInt::from_fd(place), flags, Mode::empty())?.into())
    }

    /// A file that is opened after a change on the host shows that change, whatever the guest has cached.
    pub(crate) fn open(&mut self, thread: u32, id: u64, flags: u32) -> io::Result<(u64, OpenOptions)> {
        self.handles.check_room()?;
        let is_retry = self.retrying.contains(&thread);
        self.retrying.retain(|other| *other != thread);
        let opened = self.open_if_current(id, flags, is_retry);
        if !is_retry && opened.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ESTALE)) {
            self.retrying.push_front(thread);
            self.retrying.truncate(limits::RETRIES);
        }
        opened
    }

    fn open_if_current(&mut self, id: u64, flags: u32, is_retry: bool) -> io::Result<(u64, OpenOptions)> {
        let place = self.nodes.place(id)?;
        let stamp = Status::of(&place)?.stamp();

        // The guest would read the new contents up to the old size, or a file that has been replaced.
        // `ESTALE` makes it look the path up and try again, but only once.
        if !is_retry && (self.nodes.get(id)?.reported != stamp || !self.nodes.has_its_name(id)) {
            return Err(Errno::STALE.into());
        }
        let file = self.reopen(id, &place, honoured(flags))?;
        if honoured(flags).contains(OFlags::TRUNC) {
            self.guest_wrote(id);
        }
        let cached = std::mem::replace(&mut self.nodes.get(id)?.cached, stamp.is_settled().then_some(stamp));
        let options = if cached == Some(stamp) { OpenOptions::KEEP_CACHE } else { OpenOptions::empty() };
        Ok((self.handles.add(file, place), options))
    }

    pub(crate) fn create(
        &mut self,
        parent: u64,
        name: Name,
        flags: u32,
        mode: u32,
    ) -> io::Result<(Entry, u64)> {
        self.handles.check_room()?;
        // With `EXCL`, this neither follows a link nor opens what is there.
        let new = honoured(flags) | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match openat(self.nodes.place(parent)?, name.text(), new, permissions(mode)) {
            Ok(file) => Some(File::from(file)),
            Err(Errno::EXIST) if flags & OFlags::EXCL.bits() == 0 => None,
            Err(error) => return Err(error.into()),
        };
        let entry = match &file {
            Some(file) => self.nodes.enter(parent, name, &Status::of(file)?)?,
            None => self.enter(parent, name)?,
        };
        let opened = self.nodes.place(entry.inode).and_then(|place| {
            let file = file.map_or_else(|| self.reopen(entry.inode, &place, honoured(flags)), Ok)?;
            Ok((entry, self.handles.add(file, place)))
        });
        self.guest_changed(&[(parent, name.text())]);
        opened.inspect_err(|_| self.forget(entry.inode, 1))
    }

    pub(crate) fn open_folder(&mut self, id: u64) -> io::Result<u64> {
        self.handles.check_room()?;
        let place = self.nodes.place(id)?;
        let folder = self.reopen(id, &place, OFlags::DIRECTORY)?;
        Ok(self.handles.add(folder, place))
    }

    /// Offers the entries from `offset` to `add`, until it takes none. With `look_up`, each brings its node.
    pub(crate) fn list(
        &mut self,
        (id, handle): (u64, u64),
        offset: u64,
        look_up: bool,
        add: &mut dyn FnMut(DirEntry, Entry) -> io::Result<usize>,
    ) -> io::Result<()> {
        let (volume, folder) = (self.nodes.get(id)?.volume, self.handles.file(handle)?.try_clone()?);
        seek(&folder, SeekFrom::Start(offset))?;
        let mut buffer = [MaybeUninit::uninit(); LISTING_BYTES];
        let mut listing = RawDir::new(folder, &mut buffer);
        while let Some(found) = listing.next() {
            let found = found?;
            // An entry without a node is still listed.
            let name = Name::new(found.file_name()).ok().filter(|_| look_up);
            let entry = name.and_then(|name| self.enter(id, name).ok()).unwrap_or_default();
            let kind = found.file_type();
            let listed = DirEntry {
                ino: if entry.inode == 0 { volume.inode_number(found.ino()) } else { entry.attr.st_ino },
                offset: found.next_entry_cookie(),
                type_: if kind == FileType::Unknown { 0 } else { kind.as_raw_mode() >> 12 },
                name: found.file_name().to_bytes(),
            };
            let added = add(listed, entry);
            if !matches!(added, Ok(1..)) {
                self.forget(entry.inode, 1);
                return added.map(drop);
            }
        }
        Ok(())
    }
}
