//! The `kvm` runtime: a small x86-64 virtual machine that boots a stock Linux kernel.
//!
//! [`spawn`] runs the current executable again as the VMM, one process for each machine. The guest has a
//! serial console and up to two virtio devices, which other processes serve by vhost-user. The guest's kicks
//! and their interrupts are eventfds that KVM handles itself, so no packet passes through the VMM.

mod ending;
#[cfg(target_arch = "x86_64")]
mod inside;

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::ending::Ending;
use crate::machine::Spec;
use crate::process::{Context, Error, Process, helper};

/// The VMM's `argv[0]` and its name in `ps`.
const NAME: &CStr = c"ringway-vmm";

/// APIC ids have eight bits, and the last is for broadcasts.
pub const MAX_VCPUS: u32 = 255;
/// AMD's processors reserve addresses just short of 1 TiB.
pub const MAX_MEMORY_MIB: u32 = 1000 << 10;

/// Long enough for a backend to be found stuck, which makes the better message.
const SETUP_TIMEOUT: Duration = Duration::from_secs(45);
/// Likewise, for the probe's guest.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
enum Job {
    Boot(Plan),
    Probe,
}

/// A [`Spec`] as it travels. The initramfs is standard input, and the console standard output and error.
#[derive(Serialize, Deserialize)]
struct Plan {
    kernel: OsString,
    arguments: String,
    vcpus: u32,
    memory_mib: u32,
    vsock_socket: OsString,
    files_socket: Option<OsString>,
}

/// Starts a machine, and blocks until its vCPUs run. [`Ending::of`] reads the process's exit status.
///
/// The executable must call [`main_if_vmm`]. The machine ends when this process or a device's backend does.
pub fn spawn(spec: Spec) -> Result<Process, Error> {
    let Spec { kernel, initramfs, arguments, vcpus, memory_mib, vsock_socket, files_socket, console } = spec;
    if !(1..=MAX_VCPUS).contains(&vcpus) {
        let cause = format!("a machine cannot have {vcpus} vCPUs");
        return Err(Error::caller(cause, format!("Ask for 1 to {MAX_VCPUS}.")));
    }
    if !(1..=MAX_MEMORY_MIB).contains(&memory_mib) {
        let cause = format!("a machine cannot have {memory_mib} MiB of memory");
        return Err(Error::caller(cause, format!("Ask for 128 to {MAX_MEMORY_MIB} MiB.")));
    }
    let plan = Plan {
        kernel: kernel.into(),
        arguments,
        vcpus,
        memory_mib,
        vsock_socket: vsock_socket.into(),
        files_socket: files_socket.map(PathBuf::into_os_string),
    };
    start(&Job::Boot(plan), initramfs.into(), console, SETUP_TIMEOUT)
}

/// Finds out whether this host's KVM can boot Linux, by running a small guest in a process of its own.
///
/// The executable must call [`main_if_vmm`].
pub fn probe() -> Result<(), Error> {
    let null = || File::options().read(true).write(true).open("/dev/null").context("open /dev/null");
    start(&Job::Probe, null()?.into(), null()?.into(), PROBE_TIMEOUT).map(drop)
}

fn start(job: &Job, input: OwnedFd, console: OwnedFd, timeout: Duration) -> Result<Process, Error> {
    if !cfg!(target_arch = "x86_64") {
        return Err(Error::host("the kvm runtime needs an x86-64 host", "Use the process runtime."));
    }
    let errors = console.try_clone().context("duplicate the console's descriptor")?;
    helper::start(NAME, [input, console, errors], job, timeout, |_, error| match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Error::host(
            format!("the VMM was not ready after {} seconds", timeout.as_secs()),
            "Look for a file system that hangs, and for KVM's complaints in the kernel's log.",
        ),
        _ => Error::host(
            format!("the VMM ended during its set-up ({error})"),
            "Look for the reason in the sandbox's log and in the kernel's.",
        ),
    })
}

/// Becomes the VMM if this process was started as one, and otherwise returns `None`.
///
/// `main` calls this first: before it starts a thread or opens a file.
pub fn main_if_vmm() -> Option<ExitCode> {
    if !helper::is_named(NAME) {
        return None;
    }
    #[cfg(target_arch = "x86_64")]
    if let Some((job, lifeline)) = helper::greet(NAME) {
        inside::main(job, &lifeline);
    }
    Some(Ending::Failure.code().into())
}
