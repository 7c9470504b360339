//! The files of a daemon's sandbox, which its [keeper](ringway_vmm::keeper) shares with each daemon in turn.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use ringway_vmm::keeper::{self, Duties, ring};
use ringway_vmm::process::Process;

use super::{FILES_SOCKET_NAME, SOCKET_NAME, listen_for_guest};
use crate::error::{Context, Result};
use crate::limits::{CONSOLE_TAIL_BYTES, LOG_BYTES};

/// The newest output, as a ring.
pub const OUTPUT_NAME: &str = "output";
/// Likewise a machine's console alone, for a fault to quote.
pub(super) const CONSOLE_NAME: &str = "console";
/// The mark of an attached sandbox's keeper.
pub(super) const MARK_NAME: &str = "keeper.json";

/// All that a sandbox's folder may hold.
pub const FILE_NAMES: [&str; 7] = [
    keeper::SOCKET_NAME,
    keeper::DEVICE_SOCKET_NAME,
    SOCKET_NAME,
    FILES_SOCKET_NAME,
    OUTPUT_NAME,
    CONSOLE_NAME,
    MARK_NAME,
];

pub(super) fn folder_of(socket: &Path) -> PathBuf {
    socket.with_file_name("")
}

/// Takes the place of any socket that an earlier daemon has left.
pub(super) fn listen_anew(path: &Path) -> Result<UnixListener> {
    // A failure shows in the next step.
    let _ = std::fs::remove_file(path);
    listen_for_guest(path)
}

/// A keeper's duties, as they are gathered.
pub(super) struct Post {
    folder: PathBuf,
    duties: Duties,
}

impl Post {
    pub fn new(folder: &Path) -> Result<Self> {
        let path = folder.join(keeper::SOCKET_NAME);
        let listener = listen_anew(&path)?;
        let node = keeper::node(&path).context(format_args!("open {}", path.display()))?;
        Ok(Self { folder: folder.into(), duties: Duties { listener, node, outputs: Vec::new() } })
    }

    /// Returns what the command writes to.
    pub fn add_output(&mut self) -> Result<OwnedFd> {
        self.add(OUTPUT_NAME, LOG_BYTES)
    }

    /// Returns what a machine's console writes to. It comes after the output.
    pub fn add_console(&mut self) -> Result<OwnedFd> {
        self.add(CONSOLE_NAME, CONSOLE_TAIL_BYTES as u64)
    }

    fn add(&mut self, name: &str, capacity: u64) -> Result<OwnedFd> {
        let path = self.folder.join(name);
        let ring = ring::create(&path, capacity).context(format_args!("make {}", path.display()))?;
        let (reader, writer) = io::pipe().context("make a pipe for the sandbox's output")?;
        self.duties.outputs.push((reader.into(), ring));
        Ok(writer.into())
    }

    /// Gives it to the first process of a `process` sandbox.
    pub fn assign(self, sandbox: &Process) -> Result<()> {
        Ok(keeper::assign(sandbox, self.duties)?)
    }

    /// Gives it to a new process, which also takes the VMM's connection. Blocks.
    pub fn spawn_keeper(self) -> Result<Process> {
        let keeper = keeper::spawn(&self.folder, listen_anew(&self.folder.join(SOCKET_NAME))?)?;
        self.assign(&keeper).map(|()| keeper)
    }
}
