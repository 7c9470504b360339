//! What runs a sandbox's guest.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;

use ringway_vmm::process::{self, Spec};

use super::attached::Attached;
use super::folder::{Post, folder_of};
use super::machine::Machine;
use super::process::Process;
use super::{Anchor, Id, Launch};
use crate::error::{Context, Error, FAILED, Result};

pub(super) enum Body {
    /// Somebody else's VMM, with a vhost-user device.
    Attached(Attached),
    /// Somebody else's VMM, with its hybrid socket at this path.
    Hybrid(PathBuf),
    Process(Process),
    Machine(Box<Machine>),
    /// It ended before this daemon could adopt it.
    Lost(Anchor, Error),
}

impl Body {
    pub async fn start(id: &Id, socket: PathBuf, launch: Option<Launch>) -> Result<Self> {
        let Some(mut launch) = launch else {
            return Attached::start(folder_of(&socket)).await.map(Self::Attached);
        };
        launch.env = environment(launch.env);
        if let Some(blueprint) = launch.machine.take() {
            return Ok(Self::Machine(Machine::start(id, blueprint, launch, &socket).await?.into()));
        }
        let hostname = id.to_string();
        let process = tokio::task::spawn_blocking(|| spawn_process(hostname, socket, launch)).await??;
        Process::watch(process).map(Self::Process)
    }

    pub fn anchor(&self) -> Anchor {
        match self {
            Self::Attached(_) => Anchor::Attached,
            Self::Hybrid(path) => Anchor::Hybrid { path: path.clone() },
            Self::Process(process) => Anchor::Process { agent: process.mark.clone() },
            Self::Machine(machine) => machine.anchor(),
            Self::Lost(anchor, _) => anchor.clone(),
        }
    }

    pub fn keep(&self) {
        match self {
            Self::Attached(Attached { keeper: process, .. }) | Self::Process(process) => process.keep(&[]),
            Self::Machine(machine) => machine.keep(),
            Self::Hybrid(_) | Self::Lost(..) => {}
        }
    }

    /// Once it has ended: the status of a `process` sandbox's first process, or else [`FAILED`].
    pub fn exit_code(&self) -> Option<i32> {
        match self {
            Self::Process(process) => process.exit_code(),
            _ => self.fault().map(|_| FAILED.into()),
        }
    }

    pub fn fault(&self) -> Option<&Error> {
        match self {
            Self::Attached(attached) => attached.fault(),
            Self::Machine(machine) => machine.fault(),
            Self::Lost(_, fault) => Some(fault),
            Self::Hybrid(_) | Self::Process(_) => None,
        }
    }

    /// Waits for [`Body::exit_code`].
    pub async fn ended(&self) -> i32 {
        match self {
            Self::Process(process) => return process.ended().await,
            Self::Attached(attached) => _ = attached.keeper.ended().await,
            Self::Machine(machine) => _ = machine.failed().await,
            Self::Hybrid(_) => std::future::pending().await,
            Self::Lost(..) => {}
        }
        FAILED.into()
    }

    pub fn kill(&self) {
        match self {
            Self::Attached(Attached { keeper: process, .. }) | Self::Process(process) => process.kill(),
            Self::Machine(machine) => machine.kill(),
            Self::Hybrid(_) | Self::Lost(..) => {}
        }
    }

    pub async fn reap(&self) {
        match self {
            Self::Attached(Attached { keeper: process, .. }) | Self::Process(process) => process.reap().await,
            Self::Machine(machine) => machine.reap().await,
            Self::Hybrid(_) | Self::Lost(..) => {}
        }
    }
}

/// Blocks.
fn spawn_process(hostname: String, vhost_user_socket: PathBuf, launch: Launch) -> Result<process::Process> {
    let Launch { command, env, workdir, rootfs, hidden, stdio, terminal, host_network, .. } = launch;
    let (stdio, post) = match stdio {
        Some(stdio) => (stdio, None),
        None => {
            let mut post = Post::new(&folder_of(&vhost_user_socket))?;
            let (input, output) = (File::open("/dev/null").context("open /dev/null")?, post.add_output()?);
            ([input.into(), output.try_clone().context("share the sandbox's output")?, output], Some(post))
        }
    };
    let spec = Spec {
        hostname,
        command,
        env,
        workdir,
        rootfs,
        hidden,
        vhost_user_socket,
        stdio,
        terminal,
        host_network,
    };
    let process = process::spawn(spec)?;
    post.map_or(Ok(()), |post| post.assign(&process)).map(|()| process)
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
