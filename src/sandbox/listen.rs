//! The sockets that the data plane is handed.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZeroU16;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;

use crate::error::{Code, Context, Error, Result};

/// The vhost-user socket's name in its sandbox's folder.
pub const SOCKET_NAME: &str = "vhost-user.sock";
/// That of a virtual machine's file server, until its VMM has connected.
pub const FILES_SOCKET_NAME: &str = "files.sock";

/// A folder for the sockets of a sandbox that has no daemon. Dropping it removes it.
pub fn private_folder() -> Result<tempfile::TempDir> {
    let folder =
        tempfile::Builder::new().prefix("ringway-").permissions(Permissions::from_mode(0o700)).tempdir();
    folder.context("make a folder in $TMPDIR")
}

/// Binds `path` however long it is. A socket address holds only 107 bytes.
pub fn listen_for_guest(path: &Path) -> Result<UnixListener> {
    let bind = || -> io::Result<_> {
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        let folder = File::open(folder)?;
        UnixListener::bind(Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
    };
    bind().context(format_args!("listen on {}", path.display()))
}

/// Binds `port`, or any free one, on loopback.
pub fn listen_for_clients(port: Option<NonZeroU16>) -> Result<(TcpListener, SocketAddr)> {
    let port = port.map_or(0, NonZeroU16::get);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse if port != 0 => Code::Conflict.because(
            format!("host port {port} is taken"),
            "Choose another, or leave it out to get a free one.",
        ),
        ErrorKind::PermissionDenied => Code::Forbidden
            .because(format!("this user may not listen on host port {port}"), "Choose a port above 1023."),
        _ => Error::io("listen on 127.0.0.1", error),
    })?;
    let address = listener.local_addr().context("find the listener's address")?;
    Ok((listener, address))
}
