//! Mounting by descriptor.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, mkdirat, openat, openat2, statx,
};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, OpenTreeFlags};

use super::relative;
use crate::process::sys::restrict_mounts;

/// Neither set-user-id bits nor device nodes work.
pub(super) const INERT: MountAttrFlags =
    MountAttrFlags::MOUNT_ATTR_NOSUID.union(MountAttrFlags::MOUNT_ATTR_NODEV);
pub(super) const READ_ONLY: MountAttrFlags = INERT.union(MountAttrFlags::MOUNT_ATTR_RDONLY);

/// A handle on `path`, reached without following a link. If `path` is itself a link, on the link.
pub(super) fn locate(base: impl AsFd, path: impl AsRef<Path>) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat2(base, path.as_ref(), flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?)
}

/// Asks no server, so a network file system that hangs holds nothing up.
pub(super) fn type_of(place: &OwnedFd) -> io::Result<FileType> {
    let status = statx(place, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE)?;
    Ok(FileType::from_raw_mode(status.stx_mode.into()))
}

/// Locates the folder `path` below `base`, making whatever is missing of it.
pub(super) fn make_folders(base: &OwnedFd, path: impl AsRef<Path>) -> io::Result<OwnedFd> {
    relative(path.as_ref()).iter().try_fold(base.try_clone()?, |parent, name| {
        match mkdirat(&parent, name, Mode::from(0o755)) {
            Ok(()) | Err(Errno::EXIST) => locate(&parent, name),
            Err(error) => Err(error.into()),
        }
    })
}

pub(super) fn make_file(folder: &OwnedFd, name: impl AsRef<Path>, contents: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    File::from(openat(folder, name.as_ref(), flags, Mode::from(0o644))?).write_all(contents)?;
    locate(folder, name)
}

/// A new file system, not yet attached.
pub(super) fn create(kind: &str, options: &[(&str, &str)], flags: MountAttrFlags) -> io::Result<OwnedFd> {
    let context = mount::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_set_string(&context, "source", kind)?;
    for (key, value) in options {
        mount::fsconfig_set_string(&context, *key, *value)?;
    }
    mount::fsconfig_create(&context)?;
    Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, flags)?)
}

/// Mounts an empty tmpfs on `place`, and returns its root.
pub(super) fn tmpfs(place: &OwnedFd, mode: &str) -> io::Result<OwnedFd> {
    let tmpfs = create("tmpfs", &[("mode", mode)], INERT)?;
    attach(&tmpfs, place)?;
    Ok(tmpfs)
}

const COPY: OpenTreeFlags =
    OpenTreeFlags::OPEN_TREE_CLONE.union(OpenTreeFlags::OPEN_TREE_CLOEXEC).union(OpenTreeFlags::AT_RECURSIVE);

/// A copy of `source` and the mounts below it, not yet attached.
pub(super) fn copy(source: &OwnedFd) -> io::Result<OwnedFd> {
    Ok(mount::open_tree(source, "", COPY | OpenTreeFlags::AT_EMPTY_PATH)?)
}

/// As [`copy`], for a path whose links are trusted.
pub(in crate::process) fn copy_of(path: &Path) -> io::Result<OwnedFd> {
    Ok(mount::open_tree(CWD, path, COPY)?)
}

pub(super) fn attach(tree: &OwnedFd, place: &OwnedFd) -> io::Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(mount::move_mount(tree, "", place, "", flags)?)
}

/// Shows `source` at `place`, restricted by `flags`.
pub(super) fn bind(source: &OwnedFd, place: &OwnedFd, flags: MountAttrFlags) -> io::Result<()> {
    let tree = copy(source)?;
    restrict_mounts(&tree, flags)?;
    attach(&tree, place)
}

/// A tmpfs to build in. It covers the host's `/proc`, the one folder that is sure to exist and is never shared.
pub(super) struct Scratch {
    pub folder: OwnedFd,
    empty_folder: OwnedFd,
    empty_file: OwnedFd,
}

impl Scratch {
    pub fn mount() -> io::Result<Self> {
        let folder = tmpfs(&locate(CWD, "/proc")?, "0755")?;
        let (empty_folder, empty_file) = (make_folders(&folder, "empty")?, make_file(&folder, "blank", b"")?);
        Ok(Self { folder, empty_folder, empty_file })
    }

    /// Covers `place` with something empty and read-only.
    pub fn mask(&self, place: &OwnedFd) -> io::Result<()> {
        bind(if type_of(place)?.is_dir() { &self.empty_folder } else { &self.empty_file }, place, READ_ONLY)
    }
}
