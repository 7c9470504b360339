//! One sandbox, from start to stop: its device on the data plane, and its processes.

mod hybrid;
mod id;
mod listen;
mod machine;
mod process;
mod runtime;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use ringway_proxy::{Guest, GuestConfig, Outbound, Proxy};
use serde::{Deserialize, Serialize};

pub use self::id::Id;
pub use self::listen::{
    Entrance, FILES_SOCKET_NAME, Protocol, SOCKET_NAME, listen_for_guest, listen_ungranted, private_folder,
};
use self::machine::Machine;
use self::process::Process;
pub use self::runtime::{Blueprint, Choice, MachineSettings, Runtime, Vmm, Wishes, find_kernel, probe_kvm};
use crate::error::{Code, Context, Error, FAILED, Result};
use crate::limits::{CONNECT_TIMEOUT, START_DESCRIPTORS};

/// The `Host` that a guest sees on an HTTP route.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum HostHeader {
    /// The one that the client sent
    #[default]
    Preserve,
    /// localhost:<port>, with the page's own Origin and Referer mapped to match
    Rewrite,
}

/// What to run in a sandbox.
pub struct Launch {
    pub command: Vec<OsString>,
    /// Added to the few variables that are inherited.
    pub env: Vec<(OsString, OsString)>,
    pub workdir: PathBuf,
    pub rootfs: Option<PathBuf>,
    pub hidden: Vec<PathBuf>,
    pub stdio: [OwnedFd; 3],
    /// Standard input is a terminal of the command's own.
    pub terminal: bool,
    /// It gets no network of its own.
    pub host_network: bool,
    /// `None` is the `process` runtime.
    pub machine: Option<Blueprint>,
    /// Takes a machine's console. Without it, that goes to our own log at `debug`.
    pub console: Option<OwnedFd>,
}

/// Dropping it ends the sandbox too, but only [`Instance::stop`] waits without blocking.
pub struct Instance {
    body: Body,
    guest: Guest,
}

/// What runs the guest.
enum Body {
    /// Somebody else's VMM.
    Attached,
    Process(Process),
    Machine(Box<Machine>),
}

impl Body {
    async fn start(id: &Id, socket: PathBuf, mut launch: Launch) -> Result<Self> {
        launch.env = environment(launch.env);
        if let Some(blueprint) = launch.machine.take() {
            return Ok(Self::Machine(Machine::start(id, blueprint, launch, &socket).await?.into()));
        }
        let spec = ringway_vmm::process::Spec {
            hostname: id.to_string(),
            command: launch.command,
            env: launch.env,
            workdir: launch.workdir,
            rootfs: launch.rootfs,
            hidden: launch.hidden,
            vhost_user_socket: socket,
            stdio: launch.stdio,
            terminal: launch.terminal,
            host_network: launch.host_network,
        };
        Process::spawn(spec).await.map(Self::Process)
    }
}

impl Instance {
    /// Serves a device at `socket`, and starts `launch` behind it. Without one, the caller brings a VMM.
    /// Without `outbound`, nothing leaves it through Ringway.
    pub async fn start(
        proxy: &Proxy,
        id: &Id,
        socket: PathBuf,
        launch: Option<Launch>,
        outbound: Option<Outbound>,
    ) -> Result<Self> {
        let listener = listen_for_guest(&socket)?;
        // Running out in the middle of the vhost-user handshake would show only as a timeout.
        let room: io::Result<Vec<_>> = (0..START_DESCRIPTORS).map(|_| listener.try_clone()).collect();
        drop(room.context("find descriptors for a sandbox")?);
        let config = GuestConfig { name: id.to_string(), listener, require_sealed_memory: launch.is_some() };
        let guest = proxy.add_guest(config).await?;
        if let Some(outbound) = outbound {
            guest.let_out(outbound).await?;
        }
        let Some(launch) = launch else { return Ok(Self { body: Body::Attached, guest }) };
        match Body::start(id, socket, launch).await {
            Ok(body) => Ok(Self { body, guest }),
            Err(error) => {
                guest.remove().await;
                Err(error)
            }
        }
    }

    /// Attaches the guest of a VMM that has, or will have, its hybrid vsock socket at `path`.
    pub async fn attach_hybrid(proxy: &Proxy, id: &Id, path: &Path, outbound: Outbound) -> Result<Self> {
        let guest = hybrid::add_guest(proxy, id, path).await?;
        guest.let_out(outbound).await?;
        Ok(Self { body: Body::Attached, guest })
    }

    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// Waits for the agent's first hello, if the guest is one that we started.
    pub async fn ready(&self) -> Result<()> {
        let process = match &self.body {
            Body::Attached => return Ok(()),
            Body::Machine(machine) => return machine.ready(&self.guest).await,
            Body::Process(process) => process,
        };
        let mut status = self.guest.status();
        tokio::select! {
            biased;
            Ok(_) = status.wait_for(|status| status.connections > 0) => Ok(()),
            code = process.ended() => Err(Code::Internal.because(
                format!("the sandbox ended with status {code} before its agent connected"),
                "Look for the reason in Ringway's log and in the kernel's.",
            )),
            () = tokio::time::sleep(CONNECT_TIMEOUT) => Err(Code::Timeout.because(
                format!("the sandbox's agent did not connect within {CONNECT_TIMEOUT:?}"),
                "Check that the host has CPU, memory and descriptors to spare, and try again.",
            )),
        }
    }

    /// The command's status once it has ended. If the sandbox ended first, that of its first process, or
    /// [`FAILED`] for a machine.
    pub fn exit_code(&self) -> Option<i32> {
        let reported = self.guest.status().borrow().exit_code;
        reported.or_else(|| match &self.body {
            Body::Attached => None,
            Body::Process(process) => process.exit_code(),
            Body::Machine(machine) => machine.fault().map(|_| FAILED.into()),
        })
    }

    /// Why its machine ended before its command did.
    pub fn fault(&self) -> Option<&Error> {
        self.machine()?.fault().filter(|_| self.guest.status().borrow().exit_code.is_none())
    }

    /// Waits for [`Instance::exit_code`].
    pub async fn exited(&self) -> i32 {
        let mut status = self.guest.status();
        let reported = async { status.wait_for(|status| status.exit_code.is_some()).await.ok()?.exit_code };
        let killed = async {
            match &self.body {
                Body::Attached => None,
                Body::Process(process) => Some(process.ended().await),
                Body::Machine(machine) => {
                    machine.failed().await;
                    Some(FAILED.into())
                }
            }
        };
        tokio::select! {
            biased;
            Some(code) = reported => code,
            Some(code) = killed => code,
            else => std::future::pending().await,
        }
    }

    pub fn is_machine(&self) -> bool {
        self.machine().is_some()
    }

    fn machine(&self) -> Option<&Machine> {
        if let Body::Machine(machine) = &self.body { Some(machine) } else { None }
    }

    /// Waits until a machine has passed on all of its command's output, which may never be.
    pub async fn flush(&self) -> Result<()> {
        let Some(machine) = self.machine() else { return Ok(()) };
        machine.flush().await
    }

    /// Tells a machine that its terminal has a new size. A `process` sandbox holds the terminal itself.
    pub async fn resize(&self) {
        if let Some(machine) = self.machine() {
            machine.resize(&self.guest).await;
        }
    }

    /// Returns once its listeners, connections and processes are gone.
    pub async fn stop(&self) {
        // The agent dies first, so it cannot pass off a killed app's last close as a clean end of stream.
        match &self.body {
            Body::Attached => {}
            Body::Process(process) => process.kill(),
            Body::Machine(machine) => machine.kill(),
        }
        self.guest.remove().await;
        match &self.body {
            Body::Attached => {}
            Body::Process(process) => process.reap().await,
            Body::Machine(machine) => machine.reap().await,
        }
    }
}

fn environment(added: Vec<(OsString, OsString)>) -> Vec<(OsString, OsString)> {
    let is_inherited = |name: &str| {
        matches!(name, "PATH" | "HOME" | "USER" | "TERM" | "LANG" | "LANGUAGE") || name.starts_with("LC_")
    };
    let mut variables: BTreeMap<_, _> =
        std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_inherited)).collect();
    variables.extend(added);
    variables.into_iter().collect()
}
