//! A one-core daemon and a `process` sandbox, reached by a forward or through the gateway.

use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::{Binaries, Lane, LaneKind, Role, Traffic, wait_for_echo, wait_for_proxy};
use crate::daemon::Daemon;
use crate::process::free_address;

pub const LANE: LaneKind = LaneKind::peer(
    "ringway",
    &[Traffic::Stream, Traffic::Tcp, Traffic::Http, Traffic::Tls],
    || Ok(()),
    start,
)
.role(Role::Subject)
.quick();
pub const BASELINE: LaneKind =
    LaneKind::peer("baseline", LANE.carries, LANE.needs, |binaries| start(&binaries.of_baseline()?));

const SANDBOX: &str = "perf";

struct Ringway {
    daemon: Daemon,
    address: SocketAddr,
    tls_address: SocketAddr,
    relay_processes: Vec<u32>,
}

fn start(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let (tls_address, certificate) = (free_address()?, &binaries.certificate);
    let listen = tls_address.to_string();
    let flags = [
        ["--gateway-tls".as_ref(), listen.as_ref()],
        ["--tls-cert".as_ref(), certificate.cert.as_os_str()],
        ["--tls-key".as_ref(), certificate.key.as_os_str()],
    ];
    let daemon = Daemon::start_with(binaries, flags.as_flattened())?;
    daemon.create_sandbox(SANDBOX)?;
    let address = daemon.forward_to_app(SANDBOX)?;
    wait_for_echo(address).context("reaching the app in its sandbox")?;
    wait_for_proxy(daemon.gateway()).context("reaching the app through the gateway")?;
    let relay_processes = daemon.relay_processes()?;
    Ok(Box::new(Ringway { daemon, address, tls_address, relay_processes }))
}

impl Lane for Ringway {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn http_address(&self) -> SocketAddr {
        self.daemon.gateway()
    }

    fn tls_address(&self) -> SocketAddr {
        self.tls_address
    }

    fn relay_processes(&self) -> Vec<u32> {
        self.relay_processes.clone()
    }

    fn daemon(&self) -> Option<&Daemon> {
        Some(&self.daemon)
    }
}

impl Drop for Ringway {
    fn drop(&mut self) {
        // Stopping the daemon follows, and ends the sandbox too if this fails.
        let _ = self.daemon.delete_sandbox(SANDBOX);
    }
}
