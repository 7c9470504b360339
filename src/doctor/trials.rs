//! Each does for real what a sandbox's start would do, and says what it found.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Instant;

use ringway_agent::net;
use ringway_proxy::Proxy;
use ringway_vmm::files;
use ringway_vmm::image::Kernel;

use crate::error::{Code, Context, Result};
use crate::limits::CONNECT_TIMEOUT;
use crate::sandbox::{Choice, Id, Instance, Launch, SOCKET_NAME, listen_for_guest, private_folder};

/// A file server has a sandbox's namespaces and mounts, and needs no io_uring.
pub(super) fn namespaces() -> Result<String> {
    let (folder, workdir) = (private_folder()?, private_folder()?);
    files::spawn(files::Spec {
        hostname: "doctor".into(),
        workdir: workdir.path().into(),
        rootfs: None,
        hidden: Vec::new(),
        listener: listen_for_guest(&folder.path().join(SOCKET_NAME))?,
        errors: null()?,
    })?;
    Ok("a sandbox's namespaces and mounts were made".into())
}

/// It is this kernel that is tried. A virtual machine has its own.
pub(super) fn egress() -> Result<String> {
    let has_ipv6 = net::trial().map_err(|reason| {
        let remedy =
            format!("For a `process` sandbox to have egress, load the modules {}.", net::KERNEL_NEEDS);
        Code::Internal.because(reason, remedy)
    })?;
    Ok(format!(
        "a sandbox's routes and nftables were made, for IPv4 {}",
        if has_ipv6 { "and IPv6" } else { "only" }
    ))
}

pub(super) fn qemu(accelerated: bool) -> Result<String> {
    let version = ringway_vmm::qemu::probe(accelerated)?;
    Ok(format!("QEMU {version} made the machine, {}", if accelerated { "with KVM" } else { "emulated" }))
}

pub(super) fn kernel(given: Option<&Path>) -> Result<String> {
    let kernel = Kernel::find(given)?;
    kernel.modules().iter().try_for_each(|module| module.read().map(drop))?;
    let (release, path, count) = (kernel.release(), kernel.path().display(), kernel.modules().len());
    Ok(format!("Linux {release} is at {path}, and the {count} modules that it needs unpack"))
}

/// Runs a command, which under `kvm` and `qemu` means a boot.
pub(super) async fn sandbox(proxy: &Proxy, choice: &Choice) -> Result<String> {
    let (folder, workdir, began) = (private_folder()?, private_folder()?, Instant::now());
    let launch = Launch {
        command: ["/bin/sh", "-c", ":"].map(Into::into).into(),
        env: Vec::new(),
        workdir: workdir.path().into(),
        rootfs: None,
        hidden: Vec::new(),
        stdio: Some([null()?, null()?, null()?]),
        terminal: false,
        host_network: false,
        machine: choice.machine.clone(),
    };
    let instance =
        Instance::start(proxy, &Id::generate()?, folder.path().join(SOCKET_NAME), Some(launch), None).await?;
    let limit = choice.machine.as_ref().map_or(CONNECT_TIMEOUT, |machine| machine.boot_timeout);
    let run = async {
        instance.ready().await?;
        let code = tokio::time::timeout(limit, instance.exited()).await.ok();
        instance.fault().cloned().map_or(Ok(code), Err)
    };
    let code = run.await;
    instance.stop().await;
    let cause = match code? {
        Some(0) => {
            return Ok(format!("a command ran under {} in {:.1?}", choice.runtime.name(), began.elapsed()));
        }
        Some(code) => format!("the sandbox started, but /bin/sh ended with status {code}"),
        None => "the sandbox started, but /bin/sh did not end".into(),
    };
    Err(Code::Internal.because(cause, "Try `ringway run -- /bin/sh -c :` to see why."))
}

fn null() -> Result<OwnedFd> {
    Ok(File::options().read(true).write(true).open("/dev/null").context("open /dev/null")?.into())
}
