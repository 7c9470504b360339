//! One sandbox, from start to stop: its device on the data plane, and its processes.

mod hybrid;
mod id;
mod listen;
mod process;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use ringway_proxy::{Guest, GuestConfig, Proxy};
use serde::{Deserialize, Serialize};

pub use self::id::Id;
pub use self::listen::{SOCKET_NAME, listen_for_clients, listen_for_guest};
use self::process::Process;
use crate::error::{Code, Context, Error, Result};
use crate::limits::{CONNECT_TIMEOUT, START_DESCRIPTORS};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Runtime {
    #[default]
    Auto,
    Process,
    Kvm,
    Qemu,
    Attach,
}

impl Runtime {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Process => "process",
            Self::Kvm => "kvm",
            Self::Qemu => "qemu",
            Self::Attach => "attach",
        }
    }

    /// The runtime to use when this one is asked for. A named one never falls back to another.
    pub fn choose(self) -> Result<Self> {
        match self {
            Self::Auto | Self::Process => Ok(Self::Process),
            Self::Attach => Ok(Self::Attach),
            Self::Kvm | Self::Qemu => {
                Err(Error::not_implemented(format_args!("the `{}` runtime", self.name())))
            }
        }
    }
}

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
}

/// Dropping it ends the sandbox too, but only [`Instance::stop`] waits without blocking.
pub struct Instance {
    /// `None` if the guest is somebody else's.
    process: Option<Process>,
    guest: Guest,
}

impl Instance {
    /// Serves a device at `socket`, and starts `launch` behind it. Without one, the caller brings a VMM.
    pub async fn start(proxy: &Proxy, id: &Id, socket: PathBuf, launch: Option<Launch>) -> Result<Self> {
        let listener = listen_for_guest(&socket)?;
        // Running out in the middle of the vhost-user handshake would show only as a timeout.
        let room: io::Result<Vec<_>> = (0..START_DESCRIPTORS).map(|_| listener.try_clone()).collect();
        drop(room.context("find descriptors for a sandbox")?);
        let config = GuestConfig { name: id.to_string(), listener, require_sealed_memory: launch.is_some() };
        let guest = proxy.add_guest(config).await?;
        let Some(launch) = launch else { return Ok(Self { process: None, guest }) };

        let spec = ringway_vmm::process::Spec {
            hostname: id.to_string(),
            command: launch.command,
            env: environment(launch.env),
            workdir: launch.workdir,
            rootfs: launch.rootfs,
            hidden: launch.hidden,
            vhost_user_socket: socket,
            stdio: launch.stdio,
            terminal: launch.terminal,
            host_network: launch.host_network,
        };
        match Process::spawn(spec).await {
            Ok(process) => Ok(Self { process: Some(process), guest }),
            Err(error) => {
                guest.remove().await;
                Err(error)
            }
        }
    }

    /// Attaches the guest of a VMM that has, or will have, its hybrid vsock socket at `path`.
    pub async fn attach_hybrid(proxy: &Proxy, id: &Id, path: &Path) -> Result<Self> {
        Ok(Self { process: None, guest: hybrid::add_guest(proxy, id, path).await? })
    }

    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// Waits for the agent's first hello, if the guest is one that we started.
    pub async fn ready(&self) -> Result<()> {
        let Some(process) = &self.process else { return Ok(()) };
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

    /// The command's status once it has ended, or the sandbox's own if that was killed first.
    pub fn exit_code(&self) -> Option<i32> {
        let reported = self.guest.status().borrow().exit_code;
        reported.or_else(|| self.process.as_ref()?.exit_code())
    }

    /// Waits for [`Instance::exit_code`].
    pub async fn exited(&self) -> i32 {
        let mut status = self.guest.status();
        let reported = async { status.wait_for(|status| status.exit_code.is_some()).await.ok()?.exit_code };
        let killed = async { Some(self.process.as_ref()?.ended().await) };
        tokio::select! {
            biased;
            Some(code) = reported => code,
            Some(code) = killed => code,
            else => std::future::pending().await,
        }
    }

    /// Returns once its listeners, connections and processes are gone.
    pub async fn stop(&self) {
        // The agent dies first, so it cannot pass off a killed app's last close as a clean end of stream.
        if let Some(process) = &self.process {
            process.kill();
        }
        self.guest.remove().await;
        if let Some(process) = &self.process {
            process.reap().await;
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
