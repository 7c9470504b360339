//! A file's status on the host, and what the guest is told of it.

use std::ffi::CStr;
use std::io;
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use fuse_backend_rs::abi::fuse_abi::{Attr, stat64, statvfs64};
use rustix::fs::{AtFlags, FileType, Mode, Statx, StatxFlags, StatxTimestamp, fstatvfs, statx};
use rustix::process::{getegid, geteuid};

use crate::limits;
use crate::volumes::{Volume, VolumeId};

/// The bits of a mode that pass between guest and host: all but set-user-id and set-group-id.
pub fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

/// What makes a file the same file. The kind is here because inode numbers are used again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    pub volume: VolumeId,
    inode: u64,
    kind: u16,
}

impl Identity {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.kind.into())
    }
}

/// Differs once a file has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    size: u64,
    changed_ns: i64,
}

impl Stamp {
    /// Whether the next change is sure to give another stamp.
    pub fn is_settled(self) -> bool {
        let changed = SystemTime::UNIX_EPOCH + Duration::from_nanos(self.changed_ns.max(0) as u64);
        changed.elapsed().is_ok_and(|age| age > limits::TIME_GRAIN)
    }
}

fn nanoseconds(time: StatxTimestamp) -> i64 {
    time.tv_sec.wrapping_mul(1_000_000_000).wrapping_add(time.tv_nsec.into())
}

#[derive(Clone)]
pub struct Status(Statx);

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, c"")
    }

    /// Of the link itself, if `name` is one.
    pub fn at(folder: impl AsFd, name: &CStr) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        Ok(Self(statx(folder, name, flags, wanted)?))
    }

    pub fn identity(&self) -> Identity {
        let Self(status) = self;
        let device = (status.stx_dev_major, status.stx_dev_minor);
        let volume = VolumeId { mount: status.stx_mnt_id, device };
        Identity { volume, inode: status.stx_ino, kind: status.stx_mode & libc::S_IFMT as u16 }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { size: self.0.stx_size, changed_ns: nanoseconds(self.0.stx_ctime) }
    }

    /// Zero where the file system does not keep it. No part of [`Identity`]: overlayfs changes it at the first write.
    pub fn born_ns(&self) -> i64 {
        nanoseconds(self.0.stx_btime)
    }

    pub fn has_one_name(&self) -> bool {
        self.0.stx_nlink <= 1 || self.identity().kind().is_dir()
    }

    pub fn without_names(&self) -> Self {
        let mut status = self.clone();
        status.0.stx_nlink = 0;
        status
    }

    pub fn is_program(&self) -> bool {
        self.0.stx_mode & 0o111 != 0
    }

    pub fn is_set_id(&self) -> bool {
        u32::from(self.0.stx_mode) & (libc::S_ISUID | libc::S_ISGID) != 0
    }

    /// A file that is anyone's to read, and somebody else's, appears as root's. The rest appear as the
    /// user's: the guest knows nothing of the host's groups and ACLs, so the host alone should refuse.
    pub fn for_guest(&self, volume: Volume) -> stat64 {
        static USER: LazyLock<(u32, u32)> = LazyLock::new(|| (geteuid().as_raw(), getegid().as_raw()));
        let Self(status) = self;
        let is_public = volume.read_only && u32::from(status.stx_mode) & libc::S_IROTH != 0;
        let (uid, gid) = if is_public && status.stx_uid != USER.0 { (0, 0) } else { *USER };
        stat64::from(Attr {
            ino: volume.inode_number(status.stx_ino),
            size: status.stx_size,
            blocks: status.stx_blocks,
            atime: status.stx_atime.tv_sec as u64,
            mtime: status.stx_mtime.tv_sec as u64,
            ctime: status.stx_ctime.tv_sec as u64,
            atimensec: status.stx_atime.tv_nsec,
            mtimensec: status.stx_mtime.tv_nsec,
            ctimensec: status.stx_ctime.tv_nsec,
            mode: u32::from(self.identity().kind) | permissions(status.stx_mode.into()).bits(),
            nlink: status.stx_nlink,
            uid,
            gid,
            blksize: status.stx_blksize,
            ..Attr::default()
        })
    }
}

/// The size and free space of the file system that holds `file`.
#[allow(unsafe_code)]
pub fn space(file: impl AsFd) -> io::Result<statvfs64> {
    let found = fstatvfs(file)?;
    // SAFETY: it holds only integers. Some are private, so there is no other way to make one.
    let mut space: statvfs64 = unsafe { std::mem::zeroed() };
    (space.f_bsize, space.f_frsize, space.f_namemax) = (found.f_bsize, found.f_frsize, found.f_namemax);
    (space.f_blocks, space.f_bfree, space.f_bavail) = (found.f_blocks, found.f_bfree, found.f_bavail);
    (space.f_files, space.f_ffree) = (found.f_files, found.f_ffree);
    Ok(space)
}
