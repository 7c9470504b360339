//! The lanes into an emulated QEMU guest. Relay CPU is the host's side, and none of QEMU.

mod image;
mod machine;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use self::machine::{Machine, vsock_device};
use super::{Arena, Binaries, Lane, LaneKind, Needs, Role, Start, Traffic, programs, socat, wait_for_echo};
use crate::daemon::{Daemon, GUEST_PORT};
use crate::deadline::retry;
use crate::process::{Process, family_cpu_time, free_address};

const DEVICE: &str = "vhost-device-vsock";

pub const RINGWAY: LaneKind = kind("ringway-qemu", machine::needs, start_ringway).role(Role::Subject);
pub const BASELINE: LaneKind =
    kind("baseline-qemu", machine::needs, |binaries| start_ringway(&binaries.of_baseline()?));
pub const VHOST_DEVICE: LaneKind =
    kind(DEVICE, || machine::needs().and(programs::need(DEVICE)), start_vhost_device);
/// Its relay is part of the emulator, so it has no figure for CPU.
pub const HOSTFWD: LaneKind = kind("hostfwd", machine::needs, start_hostfwd).role(Role::OneHop);

const fn kind(name: &'static str, needs: Needs, start: Start) -> LaneKind {
    LaneKind { arena: Arena::Guest, ..LaneKind::peer(name, &[Traffic::Stream], needs, start) }
}

struct Guest {
    address: SocketAddr,
    machine: Machine,
    daemon: Option<Daemon>,
    relays: Vec<Process>,
    _folder: Option<TempDir>,
}

impl Guest {
    fn new(address: SocketAddr, machine: Machine) -> Self {
        Self { address, machine, daemon: None, relays: Vec::new(), _folder: None }
    }

    fn ready(self) -> Result<Box<dyn Lane>> {
        wait_for_echo(self.address).with_context(|| {
            let words = self.relays.iter().map(Process::last_words).chain([self.machine.last_words()]);
            Vec::from_iter(words).join("; ")
        })?;
        Ok(Box::new(self))
    }
}

/// `attach`, because the `qemu` runtime boots a guest of its own making, and uses KVM where it can.
fn start_ringway(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let daemon = Daemon::start(binaries)?;
    let answer = daemon.call("POST", "/v1/sandboxes", Some(json!({ "id": "perf", "runtime": "attach" })))?;
    let sandbox: Value = serde_json::from_str(&answer)?;
    let socket = sandbox["vhost_user_socket"].as_str().context("the sandbox has no socket")?;
    let machine = Machine::boot(binaries, &vsock_device(Path::new(socket)), "ringway")?;
    let address = retry(|| daemon.forward_to_app("perf"))?;
    Guest { daemon: Some(daemon), ..Guest::new(address, machine) }.ready()
}

fn start_vhost_device(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let folder = TempDir::with_prefix("ringway-perf-")?;
    let socket = folder.path().join("vhost-user");
    let mut command = Command::new(programs::find(DEVICE)?);
    command.arg("--socket").arg(&socket).args(["--uds-path", "hybrid"]);
    // The guest's credit, which is 64 KiB by default.
    command.args(["--tx-buffer-size", "4194304"]);
    let device = Process::start(command.current_dir(&folder))?;
    retry(|| {
        ensure!(socket.exists(), "the device does not listen: {}", device.last_words());
        Ok(())
    })?;
    let machine = Machine::boot(binaries, &vsock_device(&socket), "socat")?;

    // socat cannot greet a hybrid socket. With `nofork` each of these takes the place of the last, so
    // a connection ends up with one socat, which holds the client at descriptor 3 and the device at 0.
    let dial =
        format!(r#"exec "$SOCAT" UNIX-CONNECT:hybrid,{} 'EXEC:sh greet,nofork' 3<&0"#, socat::UNIX_BUFFER);
    let flags = socat::FLAGS.join(" ");
    let greet = format!(
        r#"echo CONNECT {GUEST_PORT} && read -r _ && exec "$SOCAT" {flags} FD:3,shut-down FD:0,shut-down"#
    );
    fs::write(folder.path().join("dial"), dial)?;
    fs::write(folder.path().join("greet"), greet)?;
    let (address, program) = (free_address()?, programs::find("socat")?);
    let mut command = Command::new(&program);
    command.arg(socat::tcp_listener(address)).arg("EXEC:sh dial,nofork").env("SOCAT", &program);
    let relays = vec![Process::start(command.current_dir(&folder))?, device];
    Guest { relays, _folder: Some(folder), ..Guest::new(address, machine) }.ready()
}

fn start_hostfwd(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    let address = free_address()?;
    // The guest can reach nothing, and needs no boot ROM for its card.
    let network = format!("user,id=net,restrict=on,ipv6=off,hostfwd=tcp:{address}-127.0.0.1:{GUEST_PORT}");
    let device = ["-netdev", &network, "-device", "virtio-net-pci,netdev=net,romfile="].map(String::from);
    Guest::new(address, Machine::boot(binaries, &device, "none")?).ready()
}

impl Lane for Guest {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn relay_processes(&self) -> Vec<u32> {
        self.relays.iter().map(Process::id).chain(self.daemon.as_ref().map(Daemon::id)).collect()
    }

    fn relay_cpu(&self) -> Result<Option<Duration>> {
        let relays = self.relay_processes();
        (!relays.is_empty()).then(|| relays.into_iter().map(family_cpu_time).sum()).transpose()
    }

    fn set_resting(&self, resting: bool) {
        self.machine.set_resting(resting);
    }

    fn daemon(&self) -> Option<&Daemon> {
        self.daemon.as_ref()
    }
}
