//! The ways from the client to the app. To add one, write its file and list it in [`ALL`].

mod direct;
mod haproxy;
mod haproxy_http;
mod nginx;
mod pair;
mod ringway;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::daemon::Daemon;
use crate::deadline::retry;
use crate::protocol::{Service, exchange};
use crate::web;

pub const ALL: &[LaneKind] = &[
    direct::LANE,
    ringway::LANE,
    haproxy::COPYING,
    haproxy::COPYING_PINNED,
    haproxy::SPLICING,
    haproxy::SPLICING_PINNED,
    haproxy::SPINNING,
    haproxy_http::HTTP1,
    haproxy_http::HTTP1_PINNED,
    haproxy_http::HTTP2,
    haproxy_http::HTTP2_PINNED,
    haproxy_http::HALF,
    nginx::LANE,
    nginx::PINNED,
];

pub struct Binaries {
    pub app: PathBuf,
    pub ringway: PathBuf,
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
}

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Tcp,
    Http,
}

type Start = fn(&Binaries) -> Result<Box<dyn Lane>>;

pub struct LaneKind {
    pub name: &'static str,
    pub role: Role,
    /// It runs only the workloads of these kinds.
    pub carries: &'static [Traffic],
    pub start: Start,
}

impl LaneKind {
    const fn peer(name: &'static str, carries: &'static [Traffic], start: Start) -> Self {
        Self { name, role: Role::Peer, carries, start }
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

    /// Every process between the client and the app.
    fn relay_processes(&self) -> Vec<u32>;

    /// While it rests, a lane must leave the CPUs to the others.
    fn set_resting(&self, _resting: bool) {}

    fn daemon(&self) -> Option<&Daemon> {
        None
    }
}

fn wait_for_proxy(address: SocketAddr) -> Result<()> {
    retry(|| web::check_proxy(address))
}

fn wait_for_echo(address: SocketAddr) -> Result<()> {
    retry(|| exchange(&Service::Echo.connect(address)?, 0))
}
