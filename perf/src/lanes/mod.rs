//! The ways from the client to the app. To add one, write its file and list it in [`ALL`].

mod caddy;
mod chain;
mod direct;
mod envoy;
mod guest;
mod haproxy;
mod haproxy_http;
mod nginx;
mod pasta;
mod programs;
mod ringway;
mod socat;
pub mod tls;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::daemon::Daemon;
use crate::deadline::retry;
use crate::protocol::{Service, exchange};
use crate::{os, web};

pub const ALL: &[LaneKind] = &[
    direct::LANE,
    ringway::LANE,
    haproxy::COPYING,
    haproxy::COPYING_PINNED,
    haproxy::SPLICING,
    haproxy::SPLICING_PINNED,
    haproxy::SPINNING,
    nginx::STREAM,
    nginx::STREAM_PINNED,
    nginx::STREAM_LARGE,
    envoy::TCP,
    socat::LANE,
    haproxy_http::HTTP1,
    haproxy_http::HTTP1_PINNED,
    haproxy_http::HTTP2,
    haproxy_http::HTTP2_PINNED,
    haproxy_http::HALF,
    haproxy_http::HALF_PINNED,
    nginx::HTTP,
    nginx::HTTP_PINNED,
    envoy::HTTP,
    caddy::LANE,
    haproxy::ONE,
    haproxy::ONE_SPLICING,
    haproxy_http::ONE,
    pasta::LANE,
    guest::RINGWAY,
    guest::VHOST_DEVICE,
    guest::HOSTFWD,
];

/// Ringway's own lanes, each with its twin that runs the binary of `--baseline`.
pub const BASELINES: &[(&str, LaneKind)] =
    &[(ringway::LANE.name, ringway::BASELINE), (guest::RINGWAY.name, guest::BASELINE)];

#[derive(Clone)]
pub struct Binaries {
    pub app: PathBuf,
    pub ringway: PathBuf,
    pub baseline: Option<PathBuf>,
    pub certificate: Rc<tls::Certificate>,
}

impl Binaries {
    pub fn new(app: PathBuf, ringway: PathBuf, baseline: Option<PathBuf>) -> Result<Self> {
        let certificate = Rc::new(tls::Certificate::new().context("making a certificate")?);
        Ok(Self { app, ringway, baseline, certificate })
    }

    fn of_baseline(&self) -> Result<Self> {
        Ok(Self { ringway: self.baseline.clone().context("no baseline was named")?, ..self.clone() })
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Shown for scale, and never compared with.
    Reference,
    /// What the targets are about.
    Subject,
    /// In each row, the subject is compared with the best of these.
    Peer,
    /// A single relay. The subject's ratio to each is published apart, with no target.
    OneHop,
}

/// Where the app runs. Lanes are compared only within an arena, and each arena has its own subject.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Arena {
    Host,
    /// In an emulated virtual machine.
    Guest,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    /// Round trips and bulk, on one connection.
    Stream,
    /// The other raw workloads.
    Tcp,
    Http,
    /// HTTP/2 over TLS.
    Tls,
}

const RAW: &[Traffic] = &[Traffic::Stream, Traffic::Tcp];
const WEB: &[Traffic] = &[Traffic::Http, Traffic::Tls];

type Start = fn(&Binaries) -> Result<Box<dyn Lane>>;
type Needs = fn() -> Result<()>;

pub struct LaneKind {
    pub name: &'static str,
    pub role: Role,
    pub arena: Arena,
    /// It runs only the workloads of these kinds.
    pub carries: &'static [Traffic],
    /// Whether `--quick` runs it.
    pub is_quick: bool,
    /// Fails if a program or file that the lane needs is missing.
    pub needs: Needs,
    pub start: Start,
}

impl LaneKind {
    const fn peer(name: &'static str, carries: &'static [Traffic], needs: Needs, start: Start) -> Self {
        Self { name, role: Role::Peer, arena: Arena::Host, carries, is_quick: false, needs, start }
    }

    const fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    const fn quick(self) -> Self {
        Self { is_quick: true, ..self }
    }
}

/// A running lane with an app of its own. Dropping it stops its processes.
pub trait Lane {
    /// Where the client connects.
    fn address(&self) -> SocketAddr;

    /// Where an HTTP client connects.
    fn http_address(&self) -> SocketAddr {
        self.address()
    }

    /// Where a client connects for HTTP/2 over TLS.
    fn tls_address(&self) -> SocketAddr {
        self.address()
    }

    /// Every lasting process between the client and the app.
    fn relay_processes(&self) -> Vec<u32>;

    /// The CPU time that the relays have used so far. `None` if the lane has no relay.
    fn relay_cpu(&self) -> Result<Option<Duration>> {
        let processes = self.relay_processes();
        (!processes.is_empty()).then(|| cpu_time(&processes)).transpose()
    }

    /// While it rests, a lane must leave the CPUs to the others.
    fn set_resting(&self, _resting: bool) {}

    fn daemon(&self) -> Option<&Daemon> {
        None
    }
}

fn cpu_time(processes: &[u32]) -> Result<Duration> {
    processes.iter().map(|&pid| os::cpu_time(pid).with_context(|| format!("relay process {pid}"))).sum()
}

fn wait_for_proxy(address: SocketAddr) -> Result<()> {
    retry(|| web::check_proxy(address))
}

fn wait_for_echo(address: SocketAddr) -> Result<()> {
    retry(|| exchange(&Service::Echo.connect(address)?, 0))
}
