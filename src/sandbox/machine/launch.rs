//! Starts a machine's processes.

use std::os::fd::OwnedFd;
use std::path::Path;

use ringway_proxy::Stdio;
use ringway_tunnel::stdio::{End, Wiring};
use ringway_vmm::process::Process;
use ringway_vmm::{files, image, kvm, machine, qemu};

use super::console::Console;
use crate::error::{Context, Result};
use crate::sandbox::folder::{Post, folder_of};
use crate::sandbox::{Blueprint, FILES_SOCKET_NAME, Id, Launch, Vmm, listen_for_guest};

pub(super) struct Launched {
    pub vmm: Process,
    pub files: Process,
    pub console: Console,
    /// A daemon's machine has a keeper. Any other has standard streams.
    pub keeper: Option<Process>,
    pub stdio: Option<Stdio>,
}

/// Blocks until the VMM is connected to `socket`.
pub(super) fn launch(id: &Id, blueprint: &Blueprint, launch: Launch, socket: &Path) -> Result<Launched> {
    let files_socket = socket.with_file_name(FILES_SOCKET_NAME);
    let launched = spawn(id, blueprint, launch, socket, &files_socket);
    // It serves one frontend, which has connected or never will.
    let _ = std::fs::remove_file(files_socket);
    launched
}

fn spawn(
    id: &Id,
    blueprint: &Blueprint,
    launch: Launch,
    vsock_socket: &Path,
    files_socket: &Path,
) -> Result<Launched> {
    let Launch { command, env, workdir, rootfs, hidden, stdio, .. } = launch;
    let stdio = stdio.map(Stdio::new).transpose().context("take the command's standard streams")?;
    let share = |writer: &OwnedFd| writer.try_clone().context("share the guest's console");
    let (wiring, output, writer, console, keeper) = match &stdio {
        Some(stdio) => {
            let (console, writer) = Console::start().context("set up the guest's console")?;
            (stdio.wiring(), share(&writer)?, writer, console, None)
        }
        None => {
            let folder = folder_of(vsock_socket);
            let mut post = Post::new(&folder)?;
            let wiring = Wiring { ends: [End::Null, End::Log, End::Output], terminal: None };
            let (output, writer) = (post.add_output()?, post.add_console()?);
            (wiring, output, writer, Console::kept_in(&folder), Some(post.spawn_keeper()?))
        }
    };
    let (hostname, listener, errors) = (id.to_string(), listen_for_guest(files_socket)?, share(&writer)?);
    let spec = files::Spec { hostname: hostname.clone(), workdir, rootfs, hidden, listener, errors };
    let (files, workdir) = files::spawn_with_log(spec, output)?;

    let plan = image::Plan { hostname, command, env, workdir: workdir.into(), stdio: wiring };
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
    Ok(Launched { vmm, files, console, keeper, stdio })
}
