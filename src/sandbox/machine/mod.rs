//! A `kvm` or `qemu` sandbox: a VMM and a file server, which live and die together.

mod console;
mod fault;

use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use ringway_proxy::{Guest, Stdio, Streams};
use ringway_vmm::{files, image, kvm, machine, process, qemu};
use tokio::sync::SetOnce;
use tokio::time::timeout;

use self::console::Console;
use self::fault::Culprit;
use super::process::Process;
use super::{Blueprint, FILES_SOCKET_NAME, Id, Launch, Vmm, listen_for_guest};
use crate::error::{Code, Context, Error, Result};
use crate::limits::BLAME_TIMEOUT;

/// Dropping it kills both processes.
pub(super) struct Machine {
    parts: Arc<Parts>,
    /// Until the agent has connected, and from then on.
    stdio: Mutex<Option<Stdio>>,
    streams: OnceLock<Streams>,
}

/// Shared with the task that watches them.
struct Parts {
    blueprint: Blueprint,
    vmm: Process,
    files: Process,
    console: Console,
    /// Set once both processes are gone.
    fault: SetOnce<Error>,
}

impl Machine {
    /// Returns once the VMM is connected to `socket`, and the boot has begun.
    pub async fn start(id: &Id, blueprint: Blueprint, launch: Launch, socket: &Path) -> Result<Self> {
        let (id, socket, plan) = (id.clone(), socket.to_owned(), blueprint.clone());
        let (vmm, files, console, stdio) = tokio::task::spawn_blocking(move || {
            let files_socket = socket.with_file_name(FILES_SOCKET_NAME);
            let started = spawn(&id, &plan, launch, &socket, &files_socket);
            // It serves one frontend, which has connected or never will.
            let _ = std::fs::remove_file(files_socket);
            started
        })
        .await??;
        let (vmm, files) = (Process::watch(vmm)?, Process::watch(files)?);
        let parts = Arc::new(Parts { blueprint, vmm, files, console, fault: SetOnce::new() });
        tokio::spawn(Arc::clone(&parts).watch());
        Ok(Self { parts, stdio: Mutex::new(Some(stdio)), streams: OnceLock::new() })
    }

    /// Waits for the agent's first hello, and joins the command's standard streams.
    pub async fn ready(&self, guest: &Guest) -> Result<()> {
        let Parts { blueprint, console, .. } = &*self.parts;
        let mut status = guest.status();
        tokio::select! {
            biased;
            Ok(_) = status.wait_for(|status| status.connections > 0) => {}
            fault = self.failed() => return Err(fault.code.because(format!("the boot failed: {fault}"), &fault.remediation)),
            () = tokio::time::sleep(blueprint.boot_timeout) => return Err(fault::timed_out(blueprint, &console.text())),
        }
        let stdio = self.stdio.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Some(stdio) = stdio else { return Ok(()) };
        match stdio.connect(guest).await {
            Ok(streams) => drop(self.streams.set(streams)),
            Err(error) => {
                return Err(timeout(BLAME_TIMEOUT, self.failed()).await.cloned().unwrap_or(error.into()));
            }
        }
        Ok(())
    }

    /// Why it has ended, if it has.
    pub fn fault(&self) -> Option<&Error> {
        self.parts.fault.get()
    }

    /// Waits for [`Machine::fault`].
    pub async fn failed(&self) -> &Error {
        self.parts.fault.wait().await
    }

    pub async fn resize(&self, guest: &Guest) {
        if let Some(streams) = self.streams.get() {
            // If the agent is gone, so is the terminal.
            let _ = streams.resize(guest).await;
        }
    }

    pub async fn flush(&self) -> Result<()> {
        let Some(streams) = self.streams.get() else { return Ok(()) };
        streams.complete().await.map_err(|error| {
            Code::Internal
                .because(error.to_string(), "Check where the output goes, and run the command again.")
        })
    }

    pub fn kill(&self) {
        self.parts.kill();
        // These may be a terminal, whose reader waits for them to close.
        self.stdio.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    pub async fn reap(&self) {
        self.parts.reap().await;
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Parts {
    /// Waits until either process ends, ends the other, and records why.
    async fn watch(self: Arc<Self>) {
        let was_killed = |status: &ExitStatus| status.code().is_none();
        tokio::select! {
            _ = self.vmm.ended() => {}
            _ = self.files.ended() => {}
        }
        // Each leaves when it loses the other, so the first to be noticed may be only the second to go.
        if !self.files.status().is_some_and(|status| was_killed(&status)) {
            let _ = timeout(BLAME_TIMEOUT, self.vmm.ended()).await;
        }
        if self.vmm.status().is_some_and(|status| !status.success() && !was_killed(&status)) {
            let _ = timeout(BLAME_TIMEOUT, self.files.ended()).await;
        }
        let culprit = match (self.vmm.status(), self.files.status()) {
            (Some(vmm), files) if was_killed(&vmm) || !files.as_ref().is_some_and(was_killed) => {
                Culprit::Vmm(vmm)
            }
            (_, files) => Culprit::FileServer(files.unwrap_or_default()),
        };
        self.kill();
        self.reap().await;
        let _ = timeout(BLAME_TIMEOUT, self.console.closed()).await;
        let _ = self.fault.set(fault::ended(self.blueprint.vmm, culprit, &self.console.text()));
    }

    fn kill(&self) {
        self.vmm.kill();
        self.files.kill();
    }

    async fn reap(&self) {
        tokio::join!(self.vmm.reap(), self.files.reap());
    }
}

/// Blocks. Returns the VMM and then the file server.
fn spawn(
    id: &Id,
    blueprint: &Blueprint,
    launch: Launch,
    vsock_socket: &Path,
    files_socket: &Path,
) -> Result<(process::Process, process::Process, Console, Stdio)> {
    let Launch { command, env, workdir, rootfs, hidden, stdio, console, .. } = launch;
    let stdio = Stdio::new(stdio).context("take the command's standard streams")?;
    let (console, writer) = Console::start(console).context("set up the guest's console")?;
    let errors: OwnedFd = writer.try_clone().context("share the guest's console")?;
    let (hostname, listener) = (id.to_string(), listen_for_guest(files_socket)?);
    let (files, workdir) =
        files::spawn(files::Spec { hostname: hostname.clone(), workdir, rootfs, hidden, listener, errors })?;

    let plan = image::Plan { hostname, command, env, workdir: workdir.into(), stdio: stdio.wiring() };
    let spec = machine::Spec {
        kernel: blueprint.kernel.path().into(),
        initramfs: image::initramfs(&blueprint.kernel, &plan, &image::default_cache())?,
        arguments: image::ARGUMENTS.into(),
        vcpus: blueprint.vcpus,
        memory_mib: blueprint.memory_mib,
        vsock_socket: vsock_socket.into(),
        files_socket: Some(files_socket.into()),
        console: writer,
    };
    let vmm = match blueprint.vmm {
        Vmm::Own => kvm::spawn(spec)?,
        Vmm::Qemu { accelerated } => qemu::spawn(spec, accelerated)?,
    };
    Ok((vmm, files, console, stdio))
}
