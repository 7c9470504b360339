//! The host's file systems, which the guest sees as one.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::fs::{StatVfsMountFlags, fstatfs};
use rustix::io::Errno;

use crate::limits;

/// The kernel's windows on itself. A host may mount them anywhere, as in a chroot or at `/host/proc`.
const KERNELS_OWN: [u32; 16] = [
    0x9fa0,      // proc
    0x6265_6572, // sysfs
    0x1cd1,      // devpts
    0x0027_e0eb, // cgroup
    0x6367_7270, // cgroup2
    0x6462_6720, // debugfs
    0x7472_6163, // tracefs
    0x7363_6673, // securityfs
    0xf97c_ff8c, // selinuxfs
    0x6265_6570, // configfs
    0xcafe_4a11, // bpf
    0xde5e_81e4, // efivarfs
    0x6165_676c, // pstore
    0x4249_4e4d, // binfmt_misc
    0x1980_0202, // mqueue
    0x6e73_6673, // nsfs
];

/// A device, as seen through one mount. The same file may be writable through one mount and not another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct VolumeId {
    pub mount: u64,
    pub device: (u32, u32),
}

#[derive(Clone, Copy)]
pub struct Volume {
    index: u16,
    pub read_only: bool,
}

impl Volume {
    /// Programs take two files with one number for the same file, so each volume gets a range of its own.
    /// The first 512 ranges fit in a JavaScript number.
    pub fn inode_number(self, on_host: u64) -> u64 {
        on_host ^ (u64::from(self.index) << 44)
    }

    pub fn trust(self) -> Duration {
        if self.read_only { limits::READ_ONLY_TRUST } else { limits::WRITABLE_TRUST }
    }
}

#[derive(Default)]
pub struct Volumes(HashMap<VolumeId, Volume>);

impl Volumes {
    /// Refuses a volume that no guest may see. `locate` gives a file on it, if it is a new one.
    pub fn admit(
        &mut self,
        id: VolumeId,
        locate: impl FnOnce() -> io::Result<OwnedFd>,
    ) -> io::Result<Volume> {
        if let Some(volume) = self.0.get(&id) {
            return Ok(*volume);
        }
        let status = fstatfs(locate()?)?;
        if KERNELS_OWN.contains(&(status.f_type as u32)) {
            return Err(Errno::ACCESS.into());
        }
        if self.0.len() >= limits::VOLUMES {
            return Err(Errno::NFILE.into());
        }
        let read_only = status.f_flags as u64 & StatVfsMountFlags::RDONLY.bits() != 0;
        let volume = Volume { index: self.0.len() as u16, read_only };
        self.0.insert(id, volume);
        Ok(volume)
    }
}
