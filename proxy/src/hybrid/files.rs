//! A folder and the sockets in it, held by descriptor. Paths through `/proc` also make any folder's fit an address.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, CWD, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{self, Errno};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::HybridError;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

pub(super) struct Folder {
    pub(super) handle: OwnedFd,
    pub(super) path: PathBuf,
    pub(super) owner: u32,
}

pub(super) struct SocketFile {
    pub(super) handle: OwnedFd,
    pub(super) status: Stat,
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<Self, HybridError> {
        fs::openat2(CWD, path, HANDLE | OFlags::DIRECTORY, Mode::empty(), ResolveFlags::NO_SYMLINKS)
            .and_then(|handle| Ok(Self { owner: fs::fstat(&handle)?.st_uid, handle, path: path.into() }))
            .map_err(HybridError::io("open the folder", path))
    }

    /// Any other kind of file is an error, even a link to a socket.
    pub(super) fn socket(&self, name: &OsStr) -> Result<Option<SocketFile>, HybridError> {
        let file = fs::openat(&self.handle, name, HANDLE | OFlags::NOFOLLOW, Mode::empty())
            .and_then(|handle| Ok(SocketFile { status: fs::fstat(&handle)?, handle }));
        match file {
            Ok(file) if FileType::from_raw_mode(file.status.st_mode) == FileType::Socket => Ok(Some(file)),
            Ok(_) => Err(HybridError::NotSocket(self.path.join(name))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(HybridError::io("look at", &self.path.join(name))(error)),
        }
    }
}

impl SocketFile {
    /// It does not wait: a full backlog is an error.
    pub(super) fn connect(&self) -> io::Result<OwnedFd> {
        let socket = new_socket()?;
        net::connect(&socket, &SocketAddrUnix::new(path_of(&self.handle))?)?;
        Ok(socket)
    }
}

pub(super) fn new_socket() -> io::Result<OwnedFd> {
    net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
        None,
    )
}

pub(super) fn path_of(handle: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", handle.as_raw_fd()).into()
}
