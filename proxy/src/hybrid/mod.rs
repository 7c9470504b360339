//! The hybrid vsock socket of Firecracker and Cloud Hypervisor.
//!
//! The VMM listens at a path, and passes our dials on to its guest. It passes the guest's dials on to `<path>_53`,
//! where we listen. The folder may belong to a jailed VMM, which is trusted less than we are: no symbolic link is
//! followed after the claim, and each file is checked and used through one descriptor.

mod door;
mod files;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use ringway_relay::Sockets;
use ringway_tunnel::VSOCK_PORT;
use rustix::net::{self, SocketFlags, sockopt};
use rustix::process::geteuid;

use door::Door;
use files::{Folder, SocketFile};

/// A socket address holds 107 bytes, of which the way through `/proc` and the port take the rest.
const MAX_NAME_BYTES: usize = 80;

/// Both paths of each of this process's claims. Their files do not tell, since anything may remove those.
static CLAIMED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

#[derive(Debug, thiserror::Error)]
pub enum HybridError {
    #[error("{0} does not end in a file name of at most {MAX_NAME_BYTES} bytes")]
    Name(PathBuf),
    #[error("another sandbox is attached at {0}")]
    Claimed(PathBuf),
    #[error("something listens at {0} already")]
    Live(PathBuf),
    #[error("{0} exists, and is not a socket")]
    NotSocket(PathBuf),
    #[error("cannot {action} {path}: {error}")]
    Io { action: &'static str, path: PathBuf, error: io::Error },
}

impl HybridError {
    fn io<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Self {
        move |error| Self::Io { action, path: path.into(), error: error.into() }
    }

    fn kind(&self) -> ErrorKind {
        match self {
            Self::Io { error, .. } => error.kind(),
            _ => ErrorKind::Other,
        }
    }
}

/// The sole use of one VMM's socket. Dropping it removes our listener's file.
pub struct HybridSocket {
    door: Door,
    claim: Claim,
}

impl HybridSocket {
    /// Listens at `<path>_53`. The folder must exist; the VMM's socket need not.
    pub fn claim(path: &Path) -> Result<Self, HybridError> {
        let claim = Claim::new(path)?;
        let folder = Folder::open(&claim.folder)?;
        let user = claim.user(&folder)?;
        let mut door = Door::open(folder, &claim.ours)?;
        door.admit(user)?;
        Ok(Self { door, claim })
    }

    /// Listens afresh if our file or its folder was replaced, and lets the VMM's present user in.
    pub(crate) fn renew(&mut self) -> Result<(), HybridError> {
        let folder = match Folder::open(&self.claim.folder) {
            // A jail is removed between two runs of its VMM.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            folder => folder?,
        };
        let user = self.claim.user(&folder)?;
        if !self.door.is_in(&folder) {
            self.door = Door::open(folder, &self.claim.ours)?;
        }
        self.door.admit(user)
    }

    fn vmm_socket(&self) -> Result<Option<SocketFile>, HybridError> {
        Folder::open(&self.claim.folder)?.socket(&self.claim.theirs)
    }
}

impl Sockets for HybridSocket {
    const HYBRID_PORT: Option<u32> = Some(VSOCK_PORT);

    fn dial(&mut self) -> io::Result<OwnedFd> {
        let with_kind = |error: HybridError| io::Error::new(error.kind(), error);
        let path = self.claim.folder.join(&self.claim.theirs);
        let file = self.vmm_socket().map_err(with_kind)?;
        let socket = file.map_or(Err(rustix::io::Errno::NOENT), |file| file.connect());
        socket.map_err(HybridError::io("connect to", &path)).map_err(with_kind)
    }

    fn listener(&self) -> BorrowedFd<'_> {
        self.door.listener.as_fd()
    }

    fn accept(&mut self) -> io::Result<Option<OwnedFd>> {
        let socket = net::accept_with(&self.door.listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
        let user = sockopt::socket_peercred(&socket)?.uid;
        // The file may still admit the last VMM's user. Nothing could keep root or our own out.
        let is_welcome = user.is_root()
            || user == geteuid()
            || matches!(self.vmm_socket(), Ok(Some(file)) if file.status.st_uid == user.as_raw());
        Ok(is_welcome.then_some(socket))
    }
}

struct Claim {
    /// With no symbolic link in it.
    folder: PathBuf,
    theirs: OsString,
    ours: OsString,
}

impl Claim {
    fn new(path: &Path) -> Result<Self, HybridError> {
        let is_last =
            |name: &[u8]| name.len() <= MAX_NAME_BYTES && path.as_os_str().as_bytes().ends_with(name);
        let name = path.file_name().filter(|name| is_last(name.as_bytes()));
        let (folder, theirs) = path.parent().zip(name).ok_or_else(|| HybridError::Name(path.into()))?;
        let folder = folder.canonicalize().map_err(HybridError::io("open the folder", folder))?;
        let mut ours = theirs.to_owned();
        ours.push(format!("_{VSOCK_PORT}"));

        let paths = [folder.join(theirs), folder.join(&ours)];
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        if paths.iter().any(|path| claimed.contains(path)) {
            return Err(HybridError::Claimed(path.into()));
        }
        claimed.extend(paths);
        Ok(Self { folder, theirs: theirs.into(), ours })
    }

    /// Whom the VMM runs as. Until its socket says, the folder's owner is the guess, as Firecracker's jailer has it.
    fn user(&self, folder: &Folder) -> Result<u32, HybridError> {
        Ok(folder.socket(&self.theirs)?.map_or(folder.owner, |file| file.status.st_uid))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        for name in [&self.theirs, &self.ours] {
            claimed.remove(&self.folder.join(name));
        }
    }
}
