//! Proxies of one thread each: two joined by a Unix socket, which is Ringway's own topology, or one alone.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use super::direct::App;
use super::tls::Certificate;
use super::{Binaries, Lane, cpu_time, programs, wait_for_echo, wait_for_proxy};
use crate::deadline::retry;
use crate::os;
use crate::process::{Process, family_cpu_time, free_address};
use crate::protocol::dial;

#[derive(Clone, Copy, PartialEq)]
pub enum Hops {
    One,
    Two,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Tcp,
    /// The first hop routes by `Host` and sets the forwarding fields, in the clear and over TLS.
    Http,
}

#[derive(Clone, Copy)]
pub enum End<'a> {
    Tcp(SocketAddr),
    /// The Unix socket between two hops.
    Link(&'a Path),
}

impl End<'_> {
    /// The address, or else what `link` makes of the path.
    pub fn spell(self, link: impl Fn(std::path::Display) -> String) -> String {
        match self {
            Self::Tcp(address) => address.to_string(),
            Self::Link(path) => link(path.display()),
        }
    }
}

/// What one proxy is to be configured for.
pub struct Hop<'a> {
    pub listen: End<'a>,
    pub target: End<'a>,
    /// Where the first hop in HTTP mode listens for TLS.
    pub tls: Option<(SocketAddr, &'a Certificate)>,
    /// For its own files.
    pub folder: PathBuf,
}

impl Hop<'_> {
    pub fn is_first(&self) -> bool {
        matches!(self.listen, End::Tcp(_))
    }

    pub fn is_last(&self) -> bool {
        matches!(self.target, End::Tcp(_))
    }

    /// `program` with `flags`, and then the path of a new file named `file` that holds `text`.
    pub fn command(&self, program: &str, flags: &[&str], file: &str, text: &str) -> Result<Command> {
        let path = self.folder.join(file);
        std::fs::write(&path, text)?;
        let mut command = Command::new(programs::find(program)?);
        command.args(flags).arg(path).current_dir(&self.folder);
        Ok(command)
    }
}

pub struct Chain {
    address: SocketAddr,
    tls_address: SocketAddr,
    hops: Vec<Process>,
    spins: bool,
    forks: bool,
    _app: App,
    _folder: TempDir,
}

impl Chain {
    pub fn start(
        binaries: &Binaries,
        hops: Hops,
        mode: Mode,
        command_of: impl Fn(&Hop) -> Result<Command>,
    ) -> Result<Box<Self>> {
        let folder = TempDir::with_prefix("ringway-perf-")?;
        let app = App::start(binaries)?;
        let (address, tls_address, link) = (free_address()?, free_address()?, folder.path().join("link"));
        let ends: &[End] = match hops {
            Hops::One => &[End::Tcp(address), End::Tcp(app.address())],
            Hops::Two => &[End::Tcp(address), End::Link(&link), End::Tcp(app.address())],
        };
        let mut hops = Vec::new();
        for (place, ends) in ends.windows(2).enumerate() {
            let tls = (place == 0 && mode == Mode::Http).then_some((tls_address, &*binaries.certificate));
            let hop =
                Hop { listen: ends[0], target: ends[1], tls, folder: folder.path().join(place.to_string()) };
            std::fs::create_dir(&hop.folder)?;
            hops.push(Process::start(&mut command_of(&hop)?)?);
        }
        let ready = match mode {
            Mode::Tcp => wait_for_echo(address),
            Mode::Http => wait_for_proxy(address).and_then(|()| retry(|| dial(tls_address).map(drop))),
        };
        ready.with_context(|| Vec::from_iter(hops.iter().map(Process::last_words)).join("; "))?;
        Ok(Box::new(Self {
            address,
            tls_address,
            hops,
            spins: false,
            forks: false,
            _app: app,
            _folder: folder,
        }))
    }

    /// Gives each hop a CPU of its own.
    pub fn pinned(self: Box<Self>) -> Result<Box<Self>> {
        self.hops.iter().zip(os::allowed_cpus()?).try_for_each(|(hop, cpu)| hop.pin(cpu))?;
        Ok(self)
    }

    /// Has the hops stopped while the lane rests.
    pub fn spinning(mut self: Box<Self>) -> Box<Self> {
        self.spins = true;
        self
    }

    /// Counts the CPU of the hops' children too.
    pub fn forking(mut self: Box<Self>) -> Box<Self> {
        self.forks = true;
        self
    }
}

impl Lane for Chain {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn tls_address(&self) -> SocketAddr {
        self.tls_address
    }

    fn relay_processes(&self) -> Vec<u32> {
        self.hops.iter().map(Process::id).collect()
    }

    fn relay_cpu(&self) -> Result<Option<Duration>> {
        let hops = self.relay_processes();
        if self.forks { hops.into_iter().map(family_cpu_time).sum() } else { cpu_time(&hops) }.map(Some)
    }

    fn set_resting(&self, resting: bool) {
        if self.spins {
            self.hops.iter().for_each(|hop| hop.signal(if resting { Signal::STOP } else { Signal::CONT }));
        }
    }
}
