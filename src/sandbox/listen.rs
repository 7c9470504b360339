//! The sockets that the data plane is handed.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::num::NonZeroU16;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::str::FromStr;

use ringway_proxy::{ForwardId, Guest, OwnPort};
use serde::{Deserialize, Serialize};

use crate::error::{Code, Context, Error, Result};
use crate::limits::MAX_BIND_ATTEMPTS;
use crate::outbound::is_granted;
use crate::upgrade::listeners;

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

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    #[default]
    Tcp,
    Udp,
}

impl Protocol {
    pub fn is_tcp(&self) -> bool {
        *self == Self::Tcp
    }
}

impl FromStr for Protocol {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "tcp" => Ok(Self::Tcp),
            "udp" => Ok(Self::Udp),
            _ => Err("the protocol is `tcp` or `udp`"),
        }
    }
}

/// A forward's socket, bound and not yet served.
pub enum Entrance {
    /// The claim keeps its port from being granted until a core has made its own.
    Tcp(TcpListener, OwnPort),
    Udp(UdpSocket),
}

impl Entrance {
    /// Binds `port`, or any free one, on loopback.
    pub fn bind(protocol: Protocol, port: Option<NonZeroU16>) -> Result<(Self, SocketAddr)> {
        let port = port.map_or(0, NonZeroU16::get);
        let wanted = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let bound = match protocol {
            Protocol::Tcp if is_granted(port) => {
                return Err(Code::Conflict.because(
                    format!(
                        "host port {port} is granted to a sandbox, which the forward would let into this one"
                    ),
                    "Choose another, or revoke the grant.",
                ));
            }
            Protocol::Tcp => listen_ungranted(wanted)
                .map(|(listener, claim, address)| (Self::Tcp(listener, claim), address)),
            Protocol::Udp => listeners::udp(wanted).and_then(|socket| {
                let address = socket.local_addr()?;
                Ok((Self::Udp(socket), address))
            }),
        };
        bound.map_err(|error| match error.kind() {
            ErrorKind::AddrInUse if port != 0 => Code::Conflict.because(
                format!("host port {port} is taken"),
                "Choose another, or leave it out to get a free one.",
            ),
            ErrorKind::PermissionDenied => Code::Forbidden.because(
                format!("this user may not listen on host port {port}"),
                "Choose a port above 1023.",
            ),
            _ => Error::io("listen on 127.0.0.1", error),
        })
    }

    /// Leads it to `guest_port`.
    pub async fn forward(self, guest: &Guest, guest_port: NonZeroU16) -> Result<ForwardId> {
        Ok(match self {
            Self::Tcp(listener, _claim) => guest.forward(listener, guest_port.get()).await?,
            Self::Udp(socket) => guest.forward_udp(socket, guest_port.get()).await?,
        })
    }
}

/// Binds and claims `address`, but never a port that a sandbox has been granted. The kernel may offer one while
/// its service is down.
pub fn listen_ungranted(address: SocketAddr) -> io::Result<(TcpListener, OwnPort, SocketAddr)> {
    for _ in 0..MAX_BIND_ATTEMPTS {
        let listener = listeners::tcp(address)?;
        let bound = listener.local_addr()?;
        if !is_granted(bound.port()) {
            return Ok((listener, OwnPort::claim(bound.port()), bound));
        }
    }
    Err(ErrorKind::AddrInUse.into())
}
