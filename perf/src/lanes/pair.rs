//! Two proxies, one thread each, joined by a Unix socket: Ringway's own topology.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use super::direct::App;
use super::{Binaries, Lane};
use crate::os;
use crate::process::{Process, free_address};

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    /// From the client to the Unix socket.
    Front,
    /// From the Unix socket to the app.
    Back,
}

/// What one proxy is to be configured for.
pub struct Hop<'a> {
    pub side: Side,
    /// Where it listens if it is the front, and else where the app does.
    pub address: SocketAddr,
    pub link: &'a Path,
    /// For its own files.
    pub folder: PathBuf,
}

impl Hop<'_> {
    /// Where it listens and where it leads, with `link` as its name for the Unix socket.
    pub fn ends(&self, link: String) -> (String, String) {
        match self.side {
            Side::Front => (self.address.to_string(), link),
            Side::Back => (link, self.address.to_string()),
        }
    }

    /// Starts `program` with `flags` and then the path of a file that holds `configuration`.
    pub fn start(&self, program: &str, flags: &[&str], configuration: &str) -> Result<Process> {
        std::fs::create_dir(&self.folder)?;
        let path = self.folder.join("configuration");
        std::fs::write(&path, configuration)?;
        let start = |program: &str| {
            Process::start(Command::new(program).args(flags).arg(&path).current_dir(&self.folder))
        };
        // Debian keeps it outside an ordinary user's PATH.
        start(program)
            .or_else(|_| start(&format!("/usr/sbin/{program}")))
            .with_context(|| format!("install {program} (scripts/perf does), or leave it out with --lanes"))
    }
}

pub struct Pair {
    address: SocketAddr,
    hops: [Process; 2],
    spins: bool,
    _app: App,
    _folder: TempDir,
}

impl Pair {
    /// `await_ready` gets the front's address.
    pub fn start(
        binaries: &Binaries,
        start_hop: impl Fn(&Hop) -> Result<Process>,
        await_ready: fn(SocketAddr) -> Result<()>,
    ) -> Result<Self> {
        let folder = TempDir::with_prefix("ringway-perf-")?;
        let app = App::start(binaries)?;
        let address = free_address()?;
        let link = folder.path().join("link");
        let start = |side, address, name| {
            start_hop(&Hop { side, address, link: &link, folder: folder.path().join(name) })
        };
        let hops = [start(Side::Front, address, "front")?, start(Side::Back, app.address(), "back")?];
        await_ready(address).with_context(|| hops.each_ref().map(Process::last_words).join("; "))?;
        Ok(Self { address, hops, spins: false, _app: app, _folder: folder })
    }

    /// Gives each hop a CPU of its own.
    pub fn pinned(self) -> Result<Self> {
        self.hops.iter().zip(os::allowed_cpus()?).try_for_each(|(hop, cpu)| hop.pin(cpu))?;
        Ok(self)
    }

    /// Has the hops stopped while the lane rests.
    pub fn spinning(self) -> Self {
        Self { spins: true, ..self }
    }
}

impl Lane for Pair {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn relay_processes(&self) -> Vec<u32> {
        self.hops.iter().map(Process::id).collect()
    }

    fn set_resting(&self, resting: bool) {
        if self.spins {
            self.hops.iter().for_each(|hop| hop.signal(if resting { Signal::STOP } else { Signal::CONT }));
        }
    }
}
