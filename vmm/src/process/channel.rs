//! What the host and a new sandbox say to each other: a [`Plan`] one way, a result the other.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::View;

/// Well above the encoded size of any command line and environment that the kernel would accept.
const MAX_MESSAGE_BYTES: u64 = 64 << 20;

/// A [`Spec`](super::Spec) as it travels. Paths are absolute, and need not be UTF-8.
///
/// The command's environment travels here so that `LD_PRELOAD` and its like never apply to the
/// sandbox's first process, which starts out privileged and in sight of the host's files.
#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    pub view: View,
    pub command: Vec<OsString>,
    pub env: Vec<(OsString, OsString)>,
    pub vhost_user_socket: OsString,
    pub terminal: bool,
    pub host_network: bool,
    pub descriptor_limit: Option<u64>,
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Reads the only message that the other end will ever send.
pub(super) fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE_BYTES)).read_until(b'\n', &mut line)?;
    if line.is_empty() {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}
