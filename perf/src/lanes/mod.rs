//! The ways from the client to the app. To add one, write its file and list it in [`ALL`].

mod direct;
mod haproxy;
mod ringway;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use crate::daemon::Daemon;
use crate::deadline::retry;
use crate::protocol::{Service, exchange};

pub const ALL: &[LaneKind] = &[
    direct::LANE,
    ringway::LANE,
    haproxy::COPYING,
    haproxy::COPYING_PINNED,
    haproxy::SPLICING,
    haproxy::SPLICING_PINNED,
    haproxy::SPINNING,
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

pub struct LaneKind {
    pub name: &'static str,
    pub role: Role,
    pub start: fn(&Binaries) -> Result<Box<dyn Lane>>,
}

/// A running lane with an app of its own. Dropping it stops its processes.
pub trait Lane {
    /// Where the client connects.
    fn address(&self) -> SocketAddr;

    /// Every process between the client and the app.
    fn relay_processes(&self) -> Vec<u32>;

    /// While it rests, a lane must leave the CPUs to the others.
    fn set_resting(&self, _resting: bool) {}

    fn daemon(&self) -> Option<&Daemon> {
        None
    }
}

fn wait_for_echo(address: SocketAddr) -> Result<()> {
    retry(|| exchange(&Service::Echo.connect(address)?, 0))
}
