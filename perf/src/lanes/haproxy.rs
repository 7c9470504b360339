//! Two HAProxy in TCP mode, one thread each, joined by a Unix socket: Ringway's own topology.
//!
//! No one tuning is best at everything, so each is a lane and a row is judged by its best.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use super::direct::App;
use super::{Binaries, Lane, LaneKind, Role, wait_for_echo};
use crate::os;
use crate::process::{Process, free_address};

pub const COPYING: LaneKind =
    LaneKind { name: "haproxy", role: Role::Peer, start: |binaries| start(binaries, &COPY, false) };
pub const COPYING_PINNED: LaneKind =
    LaneKind { name: "haproxy-pinned", role: Role::Peer, start: |binaries| start(binaries, &COPY, true) };
pub const SPLICING: LaneKind =
    LaneKind { name: "haproxy-splice", role: Role::Peer, start: |binaries| start(binaries, &SPLICE, false) };
pub const SPLICING_PINNED: LaneKind = LaneKind {
    name: "haproxy-splice-pinned",
    role: Role::Peer,
    start: |binaries| start(binaries, &SPLICE, true),
};
/// It holds two CPUs even when idle, which Ringway may not, so it is no peer.
pub const SPINNING: LaneKind = LaneKind {
    name: "haproxy-spinning",
    role: Role::Reference,
    start: |binaries| start(binaries, &SPIN, true),
};

struct Tuning {
    global: &'static [&'static str],
    proxy: &'static [&'static str],
    /// The send buffer of both ends of the Unix socket, which unlike TCP's does not grow by itself.
    unix_buffer_bytes: Option<u32>,
    spins: bool,
}

const COPY: Tuning = Tuning {
    // One turn of its loop can then serve all 1,000 connections.
    global: &["tune.maxpollevents 1024", "tune.runqueue-depth 1024"],
    proxy: &[],
    unix_buffer_bytes: None,
    spins: false,
};

const SPIN: Tuning = Tuning { spins: true, ..COPY };

const SPLICE: Tuning = Tuning {
    global: &["tune.bufsize 262144", "tune.pipesize 1048576"],
    proxy: &["option splice-request", "option splice-response"],
    unix_buffer_bytes: Some(4 << 20),
    spins: false,
};

struct Hop {
    name: &'static str,
    listen: String,
    target: String,
    /// HAProxy's word for the side that faces the other hop.
    unix_side: &'static str,
    cpu: Option<usize>,
}

impl Hop {
    fn configuration(&self, tuning: &Tuning) -> String {
        let mut lines = vec!["global".to_owned(), "nbthread 1".to_owned(), "maxconn 1500".to_owned()];
        lines.extend(self.cpu.map(|cpu| format!("cpu-map 1/1 {cpu}")));
        lines.extend(tuning.unix_buffer_bytes.map(|bytes| format!("tune.sndbuf.{} {bytes}", self.unix_side)));
        lines.extend(tuning.spins.then(|| "busy-polling".to_owned()));
        lines.extend(tuning.global.iter().map(ToString::to_string));
        lines.extend(["listen relay", "mode tcp", "backlog 4096"].map(String::from));
        lines.extend(tuning.proxy.iter().map(ToString::to_string));
        lines.extend([format!("bind {}", self.listen), format!("server next {}\n", self.target)]);
        lines.join("\n")
    }

    fn start(&self, tuning: &Tuning, folder: &Path) -> Result<Process> {
        let path = folder.join(self.name).with_extension("cfg");
        std::fs::write(&path, self.configuration(tuning))?;
        // Debian keeps it outside an ordinary user's PATH.
        let start = |program| Process::start(Command::new(program).args(["-db", "-f"]).arg(&path));
        start("haproxy")
            .or_else(|_| start("/usr/sbin/haproxy"))
            .context("install haproxy (scripts/perf does), or leave it out with --lanes")
    }
}

struct Haproxy {
    address: SocketAddr,
    hops: [Process; 2],
    spins: bool,
    _app: App,
    _folder: TempDir,
}

fn start(binaries: &Binaries, tuning: &Tuning, pinned: bool) -> Result<Box<dyn Lane>> {
    let folder = TempDir::with_prefix("ringway-perf-")?;
    let app = App::start(binaries)?;
    let address = free_address()?;
    let link = format!("'unix@{}'", folder.path().join("link").display());
    let cpus = if pinned { os::allowed_cpus()? } else { Vec::new() };
    let front = Hop {
        name: "front",
        listen: address.to_string(),
        target: link.clone(),
        unix_side: "server",
        cpu: cpus.first().copied(),
    };
    let back = Hop {
        name: "back",
        listen: link,
        target: app.address().to_string(),
        unix_side: "client",
        cpu: cpus.get(1).copied(),
    };
    let hops = [back.start(tuning, folder.path())?, front.start(tuning, folder.path())?];
    wait_for_echo(address).with_context(|| hops.each_ref().map(Process::last_words).join("; "))?;
    Ok(Box::new(Haproxy { address, hops, spins: tuning.spins, _app: app, _folder: folder }))
}

impl Lane for Haproxy {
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
