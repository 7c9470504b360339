//! `pasta`, which splices loopback connections into the network namespace that it runs the app in.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{getegid, geteuid};

use super::{Binaries, Lane, LaneKind, RAW, Role, programs, wait_for_echo};
use crate::daemon::GUEST_PORT;
use crate::process::{Process, free_address};

pub const LANE: LaneKind = LaneKind::peer("pasta", RAW, || programs::need("pasta"), start).role(Role::OneHop);

/// It insists on an interface with a route, and the suite's network has none. Its tap device carries nothing.
const NO_UPLINK: &str = "--ipv4-only --interface lo --ns-ifname tap0 --address 192.0.2.2 --netmask 24
    --gateway 192.0.2.1 --mac-addr 02:00:00:00:00:01 --dns none";
/// By default it looks for new ports every second.
const NO_OTHER_PORTS: &str = "--udp-ports none --tcp-ns none --udp-ns none";
/// Older versions always do this, and lack the flag.
const TO_LOOPBACK: &str = "--host-lo-to-ns-lo";
/// A new namespace would otherwise have the machine's congestion control.
const WITH_RENO: &str = r#"echo reno >/proc/sys/net/ipv4/tcp_congestion_control && exec "$0" "$@""#;

struct Pasta {
    address: SocketAddr,
    process: Process,
}

fn start(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let address = free_address()?;
    let mut command = Command::new(programs::find("pasta")?);
    command.args(["--foreground", "--quiet"]);
    let help = Command::new(command.get_program()).arg("--help").output().context("running pasta")?;
    if String::from_utf8_lossy(&[help.stdout, help.stderr].concat()).contains(TO_LOOPBACK) {
        command.arg(TO_LOOPBACK);
    }
    command.args(NO_UPLINK.split_whitespace()).args(NO_OTHER_PORTS.split_whitespace());
    // Root would become `nobody`, who may be unable to read the app.
    command.args(["--runas", &format!("{}:{}", geteuid().as_raw(), getegid().as_raw())]);
    command.args(["--tcp-ports", &format!("{}/{}:{GUEST_PORT}", address.ip(), address.port())]);
    command.args(["--", "sh", "-c", WITH_RENO]).arg(&binaries.app).args(["app", &GUEST_PORT.to_string()]);
    let process = Process::start(&mut command)?;
    wait_for_echo(address).with_context(|| process.last_words())?;
    Ok(Box::new(Pasta { address, process }))
}

impl Lane for Pasta {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn relay_processes(&self) -> Vec<u32> {
        vec![self.process.id()]
    }
}
