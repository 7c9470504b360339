//! Loopback with no relay: the limit for every other lane.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};

use super::{Binaries, Lane, LaneKind, Role, Traffic, wait_for_echo};
use crate::process::{Process, free_address};

pub const LANE: LaneKind = LaneKind::peer(
    "direct",
    &[Traffic::Stream, Traffic::Tcp, Traffic::Http],
    || Ok(()),
    |binaries| Ok(Box::new(App::start(binaries)?)),
)
.role(Role::Reference)
.quick();

/// The app, running on the host.
pub struct App {
    address: SocketAddr,
    _process: Process,
}

impl App {
    pub fn start(binaries: &Binaries) -> Result<Self> {
        let address = free_address()?;
        let process = Process::start(Command::new(&binaries.app).args(["app", &address.port().to_string()]))?;
        wait_for_echo(address).with_context(|| process.last_words())?;
        Ok(Self { address, _process: process })
    }
}

impl Lane for App {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn relay_processes(&self) -> Vec<u32> {
        Vec::new()
    }
}
