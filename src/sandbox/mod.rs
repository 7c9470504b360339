//! One sandbox, from start to stop: its device on the data plane, and its processes.

mod adopt;
mod anchor;
mod attached;
mod body;
mod folder;
mod hybrid;
mod id;
mod listen;
mod machine;
mod process;
mod runtime;

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use ringway_proxy::{Guest, GuestConfig, Outbound, Proxy};
use ringway_vmm::keeper::DEVICE_SOCKET_NAME;
use serde::{Deserialize, Serialize};

pub use self::anchor::Anchor;
use self::body::Body;
pub use self::folder::{FILE_NAMES, OUTPUT_NAME};
pub use self::id::Id;
pub use self::listen::{
    Entrance, FILES_SOCKET_NAME, Protocol, SOCKET_NAME, listen_for_guest, listen_ungranted, private_folder,
};
use self::machine::Machine;
pub use self::runtime::{Blueprint, Choice, MachineSettings, Runtime, Vmm, Wishes, find_kernel, probe_kvm};
use crate::error::{Code, Context, Error, Result};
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
    /// With `None` it has no input, its output goes to [`OUTPUT_NAME`] beside its socket, and it can be kept.
    pub stdio: Option<[OwnedFd; 3]>,
    /// Standard input is a terminal of the command's own.
    pub terminal: bool,
    /// It gets no network of its own.
    pub host_network: bool,
    /// `None` is the `process` runtime.
    pub machine: Option<Blueprint>,
}

/// Until it is [kept](Instance::keep), dropping it ends the sandbox too. Only [`Instance::stop`] waits without
/// blocking.
pub struct Instance {
    body: Body,
    guest: Guest,
    /// Tells an adopted sandbox's keeper that it has a daemon. For its starter, the lifeline does.
    _call: Option<UnixStream>,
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
        // A VMM that may outlive us connects to the sandbox's keeper, and that to the device.
        let is_direct =
            launch.as_ref().is_some_and(|launch| launch.machine.is_none() || launch.stdio.is_some());
        let device = if is_direct { socket.clone() } else { socket.with_file_name(DEVICE_SOCKET_NAME) };
        let guest = serve_device(proxy, id, &device, launch.is_some(), outbound).await?;
        match Body::start(id, socket, launch).await {
            Ok(body) => Ok(Self { body, guest, _call: None }),
            Err(error) => {
                guest.remove().await;
                Err(error)
            }
        }
    }

    /// Attaches the guest of a VMM that has, or will have, its hybrid vsock socket at `path`.
    pub async fn attach_hybrid(proxy: &Proxy, id: &Id, path: &Path, outbound: Outbound) -> Result<Self> {
        let guest = hybrid::add_guest(proxy, id, path, Some(outbound)).await?;
        Ok(Self { body: Body::Hybrid(path.into()), guest, _call: None })
    }

    /// What [`Instance::adopt`] needs. Only a sandbox without [`Launch::stdio`] has one.
    pub fn anchor(&self) -> Anchor {
        self.body.anchor()
    }

    /// From now on the sandbox outlives this value and this process. Call it once the anchor is stored.
    pub fn keep(&self) {
        self.body.keep();
    }

    /// Returns once its listeners, connections and device are closed. Its processes stay.
    pub async fn release(&self) {
        self.guest.remove().await;
    }

    /// Where the caller's own VMM connects by vhost-user. It fits in a socket address.
    pub fn frontend_socket(&self) -> Option<&str> {
        if let Body::Attached(attached) = &self.body { Some(&attached.socket) } else { None }
    }

    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// Waits for the agent's first hello, if the guest is one that we started.
    pub async fn ready(&self) -> Result<()> {
        let process = match &self.body {
            Body::Attached(_) | Body::Hybrid(_) | Body::Lost(..) => return Ok(()),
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
    /// [`FAILED`](crate::error::FAILED) if it has a fault.
    pub fn exit_code(&self) -> Option<i32> {
        let reported = self.guest.status().borrow().exit_code;
        reported.or_else(|| self.body.exit_code())
    }

    /// Why it ended before its command did.
    pub fn fault(&self) -> Option<&Error> {
        self.body.fault().filter(|_| self.guest.status().borrow().exit_code.is_none())
    }

    /// Waits for [`Instance::exit_code`].
    pub async fn exited(&self) -> i32 {
        let mut status = self.guest.status();
        let reported = async { status.wait_for(|status| status.exit_code.is_some()).await.ok()?.exit_code };
        tokio::select! {
            biased;
            Some(code) = reported => code,
            code = self.body.ended() => code,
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
        self.body.kill();
        self.guest.remove().await;
        self.body.reap().await;
    }
}

/// `is_ours` says that Ringway has started the frontend, which then seals the guest's memory.
async fn serve_device(
    proxy: &Proxy,
    id: &Id,
    socket: &Path,
    is_ours: bool,
    outbound: Option<Outbound>,
) -> Result<Guest> {
    let listener = folder::listen_anew(socket)?;
    // Running out in the middle of the vhost-user handshake would show only as a timeout.
    let room: io::Result<Vec<_>> = (0..START_DESCRIPTORS).map(|_| listener.try_clone()).collect();
    drop(room.context("find descriptors for a sandbox")?);
    let config = GuestConfig { name: id.to_string(), listener, require_sealed_memory: is_ours };
    let guest = proxy.add_guest(config).await?;
    if let Some(outbound) = outbound {
        guest.let_out(outbound).await?;
    }
    Ok(guest)
}
