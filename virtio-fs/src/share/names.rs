//! Finding, making, moving and removing names.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;

use fuse_backend_rs::api::filesystem::Entry;
use rustix::fs::{self, AtFlags, FileType, RenameFlags};
use rustix::io::Errno;
use rustix::path::DecInt;

use super::Share;
use crate::attributes::{Status, permissions};
use crate::nodes::Name;

impl Share {
    /// Only where it cannot write may the guest remember that a name is missing.
    pub(crate) fn look_up(&mut self, parent: u64, name: Name) -> io::Result<Entry> {
        let volume = self.nodes.get(parent)?.volume;
        match self.enter(parent, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && volume.read_only => {
                Ok(Entry { entry_timeout: volume.trust(), ..Entry::default() })
            }
            found => found,
        }
    }

    pub(crate) fn make_folder(&mut self, parent: u64, name: Name, mode: u32) -> io::Result<Entry> {
        self.make(parent, name, |folder| fs::mkdirat(folder, name.text(), permissions(mode)))
    }

    /// A FIFO or socket joins processes of the guest. On the host it is only a name.
    pub(crate) fn make_node(&mut self, parent: u64, name: Name, mode: u32) -> io::Result<Entry> {
        let kind @ (FileType::RegularFile | FileType::Fifo | FileType::Socket) =
            FileType::from_raw_mode(mode)
        else {
            return Err(Errno::PERM.into());
        };
        self.make(parent, name, |folder| fs::mknodat(folder, name.text(), kind, permissions(mode), 0))
    }

    pub(crate) fn make_symlink(&mut self, parent: u64, name: Name, target: &CStr) -> io::Result<Entry> {
        self.make(parent, name, |folder| fs::symlinkat(target, folder, name.text()))
    }

    /// The kernel refuses a link from one mount to another, so nothing read-only gets a writable name.
    pub(crate) fn link(&mut self, id: u64, parent: u64, name: Name) -> io::Result<Entry> {
        let (place, folder) = (self.nodes.place(id)?, self.nodes.place(parent)?);
        let status = Status::of(&place)?;
        let is_device = matches!(status.identity().kind(), FileType::CharacterDevice | FileType::BlockDevice);
        if status.is_set_id() || is_device {
            return Err(Errno::PERM.into());
        }
        fs::linkat(&self.descriptors, DecInt::from_fd(&place), folder, name.text(), AtFlags::SYMLINK_FOLLOW)?;
        self.guest_changed(&[(parent, name.text())]);
        self.enter(parent, name)
    }

    fn make(
        &mut self,
        parent: u64,
        name: Name,
        make: impl FnOnce(&OwnedFd) -> Result<(), Errno>,
    ) -> io::Result<Entry> {
        make(&*self.nodes.place(parent)?)?;
        self.guest_changed(&[(parent, name.text())]);
        self.enter(parent, name)
    }

    pub(crate) fn remove(&mut self, parent: u64, name: Name, flags: AtFlags) -> io::Result<()> {
        let folder = self.nodes.place(parent)?;
        let status = Status::at(&folder, name.text())?;
        fs::unlinkat(&folder, name.text(), flags)?;
        self.guest_changed(&[(parent, name.text())]);
        self.nodes.removed(&status);
        Ok(())
    }

    pub(crate) fn rename(
        &mut self,
        from: (u64, Name),
        to: (u64, Name),
        flags: RenameFlags,
    ) -> io::Result<()> {
        // The other flag leaves a whiteout, which is a device node.
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL.into());
        }
        let (source, target) = (self.nodes.place(from.0)?, self.nodes.place(to.0)?);
        let (moved, displaced) = (Status::at(&source, from.1.text())?, Status::at(&target, to.1.text()));
        fs::renameat_with(&source, from.1.text(), &target, to.1.text(), flags)?;
        self.guest_changed(&[(from.0, from.1.text()), (to.0, to.1.text())]);
        match displaced {
            Ok(other) if flags.contains(RenameFlags::EXCHANGE) => self.nodes.moved(&other, from.0, from.1),
            Ok(other) if other.identity() != moved.identity() => self.nodes.removed(&other),
            _ => {}
        }
        self.nodes.moved(&moved, to.0, to.1);
        Ok(())
    }
}
