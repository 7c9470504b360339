//! Our listener beside a VMM's socket, and who may connect to it.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;

use ringway_vsock::limits::MAX_CONNECTIONS;
use rustix::fs::{self, AtFlags, Mode, Uid, XattrFlags};
use rustix::io::{self, Errno};
use rustix::net::{self, SocketAddrUnix};
use rustix::process::geteuid;

use super::HybridError;
use super::files::{Folder, SocketFile, new_socket, path_of};

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// Dropping it removes its file, unless another has taken that name.
pub(super) struct Door {
    pub(super) listener: OwnedFd,
    folder: Folder,
    name: OsString,
    file: SocketFile,
    admitted: u32,
}

impl Door {
    /// Replaces a socket that nothing listens on, and no other file.
    pub(super) fn open(folder: Folder, name: &OsStr) -> Result<Self, HybridError> {
        let path = folder.path.join(name);
        match folder.socket(name)?.map(|old| old.connect()) {
            None => {}
            Some(Err(Errno::CONNREFUSED)) => fs::unlinkat(&folder.handle, name, AtFlags::empty())
                .map_err(HybridError::io("remove the stale socket", &path))?,
            Some(Ok(_) | Err(Errno::AGAIN | Errno::PROTOTYPE)) => return Err(HybridError::Live(path)),
            Some(Err(error)) => {
                return Err(HybridError::io("tell whether anything listens at", &path)(error));
            }
        }
        let listener = listen(&folder, name).map_err(HybridError::io("listen at", &path))?;
        // We are about to give this file away, so it must be the one that we made.
        let user = geteuid().as_raw();
        let file =
            folder.socket(name)?.filter(|file| file.status.st_uid == user && file.status.st_nlink == 1);
        let file = file.ok_or(HybridError::Live(path))?;
        Ok(Self { listener, folder, name: name.into(), file, admitted: user })
    }

    pub(super) fn is_in(&self, folder: &Folder) -> bool {
        fs::statat(&folder.handle, &self.name, AtFlags::SYMLINK_NOFOLLOW)
            .is_ok_and(|it| (it.st_dev, it.st_ino) == (self.file.status.st_dev, self.file.status.st_ino))
    }

    /// Lets `user` connect, in place of whoever could. Without the right to give it the file, an ACL does.
    pub(super) fn admit(&mut self, user: u32) -> Result<(), HybridError> {
        // Root needs no leave.
        let user = if user == 0 { geteuid().as_raw() } else { user };
        if user != self.admitted {
            let (handle, acl) = (&self.file.handle, "system.posix_acl_access");
            // This also voids an earlier ACL.
            let _ = fs::chmod(path_of(handle), PRIVATE);
            fs::chownat(handle, "", Some(Uid::from_raw(user)), None, AtFlags::EMPTY_PATH)
                .or_else(|_| fs::setxattr(path_of(handle), acl, &acl_for(user), XattrFlags::empty()))
                .map_err(HybridError::io(
                    "let the VMM's user connect to",
                    &self.folder.path.join(&self.name),
                ))?;
            self.admitted = user;
        }
        Ok(())
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        if self.is_in(&self.folder) {
            let _ = fs::unlinkat(&self.folder.handle, &self.name, AtFlags::empty());
        }
    }
}

fn listen(folder: &Folder, name: &OsStr) -> io::Result<OwnedFd> {
    let listener = new_socket()?;
    // The file takes the socket's mode, so it is never open to others.
    fs::fchmod(&listener, PRIVATE)?;
    net::bind(&listener, &SocketAddrUnix::new(path_of(&folder.handle).join(name))?)?;
    net::listen(&listener, MAX_CONNECTIONS as i32)?;
    Ok(listener)
}

/// Read and write for the owner and `user` alone, as `linux/posix_acl_xattr.h` lays it out.
fn acl_for(user: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    const READ_WRITE: u16 = 6;
    const NO_ID: u32 = u32::MAX;
    let (owner, named, group, mask, other) = (0x01u16, 0x02, 0x04, 0x10, 0x20);
    let mut acl = Vec::from(VERSION.to_le_bytes());
    for (tag, rights, id) in [
        (owner, READ_WRITE, NO_ID),
        (named, READ_WRITE, user),
        (group, 0, NO_ID),
        (mask, READ_WRITE, NO_ID),
        (other, 0, NO_ID),
    ] {
        acl.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    acl
}
