//! What each of the guest's requests does on the host.

mod contents;
mod names;

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use fuse_backend_rs::abi::fuse_abi::{SetattrValid, stat64};
use rustix::fs::{
    AtFlags, FileType, OFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, chmodat, ftruncate, utimensat,
};
use rustix::io::Errno;
use rustix::path::DecInt;

use crate::attributes::{Status, permissions};
use crate::changes::Relay;
use crate::handles::Handles;
use crate::limits::Limits;
use crate::nodes::Nodes;

/// A folder, and all that one guest holds of it.
pub struct Share {
    pub(crate) nodes: Nodes,
    pub(crate) handles: Handles,
    pub(crate) descriptors: OwnedFd,
    pub(crate) relay: Option<Relay>,
    /// The guest threads whose last `open` was sent back.
    retrying: VecDeque<u32>,
}

impl Share {
    /// `descriptors` is this process's `/proc/self/fd`: the only way to open, link or change the very file
    /// that has been examined, and not whatever has its name by now. It may become the working directory.
    pub fn new(root: OwnedFd, descriptors: OwnedFd) -> io::Result<Self> {
        let limits = Limits::of_this_process();
        let (nodes, handles) = (Nodes::new(root, limits)?, Handles::new(limits.handles));
        Ok(Self { nodes, handles, descriptors, relay: None, retrying: VecDeque::new() })
    }

    /// The guest has unmounted the share, or mounts it anew.
    pub(crate) fn reset(&mut self) {
        self.relay = None;
        self.handles.close_all();
        self.nodes.forget_all();
    }

    pub(crate) fn status(&mut self, id: u64) -> io::Result<(stat64, Duration)> {
        let status = match self.nodes.place(id) {
            Ok(place) => Status::of(place)?,
            Err(error) => *self.nodes.get(id)?.remains.clone().ok_or(error)?,
        };
        let node = self.nodes.get(id)?;
        node.reported = status.stamp();
        Ok((status.for_guest(node.volume), node.volume.trust()))
    }

    /// A new owner is accepted and ignored: to `tar` and `cp -a` the guest is root, and must not be refused.
    pub(crate) fn change(
        &mut self,
        id: u64,
        handle: Option<u64>,
        wanted: &stat64,
        which: SetattrValid,
    ) -> io::Result<()> {
        let (place, node) = (self.nodes.place(id)?, self.nodes.get(id)?);
        if node.volume.read_only {
            return Err(Errno::ROFS.into());
        }
        if which.contains(SetattrValid::MODE) {
            if node.identity.kind() == FileType::Symlink {
                return Err(Errno::OPNOTSUPP.into());
            }
            let mode = permissions(wanted.st_mode);
            chmodat(&self.descriptors, DecInt::from_fd(&place), mode, AtFlags::empty())?;
        }
        if which.contains(SetattrValid::SIZE) {
            match handle {
                Some(handle) => ftruncate(self.handles.file(handle)?, wanted.st_size as u64)?,
                None => ftruncate(self.reopen(id, &place, OFlags::WRONLY)?, wanted.st_size as u64)?,
            }
        }
        if which.intersects(SetattrValid::ATIME | SetattrValid::MTIME) {
            let time = |given, now, tv_sec, tv_nsec| match (which.contains(given), which.contains(now)) {
                (_, true) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
                (true, _) => Timespec { tv_sec, tv_nsec },
                _ => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            };
            let stat64 { st_atime, st_atime_nsec, st_mtime, st_mtime_nsec, .. } = *wanted;
            let times = Timestamps {
                last_access: time(SetattrValid::ATIME, SetattrValid::ATIME_NOW, st_atime, st_atime_nsec),
                last_modification: time(
                    SetattrValid::MTIME,
                    SetattrValid::MTIME_NOW,
                    st_mtime,
                    st_mtime_nsec,
                ),
            };
            // This leads to the place itself and no further, even if that is a symbolic link.
            utimensat(&self.descriptors, DecInt::from_fd(&place), &times, AtFlags::empty())?;
        }
        Ok(())
    }
}
