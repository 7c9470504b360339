//! The `qemu` runtime's VMM: QEMU, with KVM or emulated.
//!
//! [`spawn`] runs the current executable again, which opens everything that the machine needs and then becomes
//! QEMU. So no path of the caller's reaches QEMU's option syntax, where a comma starts another option.

mod options;
mod probe;
mod sys;

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Duration;

use rustix::fs::{Access, access};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Resource, Rlimit, setrlimit};
use serde::{Deserialize, Serialize};

pub use self::probe::probe;
use crate::machine::Spec;
use crate::process::helper::{self, Lifeline};
use crate::process::{Context, Error, Process};

const PROGRAM: &str = "qemu-system-x86_64";

/// Its name in `ps`, before and after it becomes QEMU.
const NAME: &CStr = c"ringway-qemu";

const INSTALL: &str = "Install QEMU (Debian, Ubuntu: `sudo apt-get install qemu-system-x86`).";

/// For a step that takes milliseconds on an idle host.
const START_TIMEOUT: Duration = Duration::from_secs(20);

/// A [`Spec`] as it travels. The initramfs is standard input, and the console standard output.
#[derive(Serialize, Deserialize)]
struct Plan {
    program: OsString,
    accelerated: bool,
    kernel: OsString,
    arguments: String,
    vcpus: u32,
    memory_mib: u32,
    vsock_socket: OsString,
    files_socket: Option<OsString>,
}

/// Finds QEMU on the `PATH`. A relative entry does not count, as it may lead into a sandbox's workdir.
pub fn find() -> Result<PathBuf, Error> {
    let folders = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin".into());
    std::env::split_paths(&folders)
        .map(|folder| folder.join(PROGRAM))
        .find(|path| path.is_absolute() && path.is_file() && access(path, Access::EXEC_OK).is_ok())
        .ok_or_else(|| Error::host(format!("there is no {PROGRAM} on the PATH"), INSTALL))
}

/// Starts QEMU, and blocks until both sockets are connected. What QEMU then objects to, it writes to the console.
///
/// The executable must call [`main_if_qemu`]. QEMU ends with this process, whatever becomes of the calling thread.
/// It exits with status 0 when the guest powers off or reboots, and so when it panics with `panic=-1`.
pub fn spawn(spec: Spec, accelerated: bool) -> Result<Process, Error> {
    let plan = Plan {
        program: find()?.into(),
        accelerated,
        kernel: spec.kernel.into(),
        arguments: spec.arguments,
        vcpus: spec.vcpus,
        memory_mib: spec.memory_mib,
        vsock_socket: spec.vsock_socket.into(),
        files_socket: spec.files_socket.map(Into::into),
    };
    let complaints = spec.console.try_clone().context("duplicate the console")?;
    helper::start(
        NAME,
        [spec.initramfs.into(), spec.console, complaints],
        &plan,
        START_TIMEOUT,
        |_, error| {
            Error::host(
                format!("QEMU did not start: {error}"),
                "Check that the host has CPU and memory to spare.",
            )
        },
    )
}

/// Becomes QEMU if [`spawn`] started this process, and otherwise returns `None`.
pub fn main_if_qemu() -> Option<ExitCode> {
    helper::is_named(NAME).then(|| {
        if let Some((plan, lifeline)) = helper::greet(NAME) {
            become_qemu(&plan, &lifeline);
        }
        ExitCode::FAILURE
    })
}

/// Returns after a failure, which has been reported.
fn become_qemu(plan: &Plan, lifeline: &Lifeline) {
    match prepare(plan, lifeline) {
        Ok(mut command) => {
            lifeline.answer(Ok(()));
            let error = command.exec();
            eprintln!("cannot run {}: {error}", plan.program.display());
        }
        Err(error) => lifeline.answer(Err(error)),
    }
}

fn prepare(plan: &Plan, lifeline: &Lifeline) -> Result<Command, Error> {
    sys::die_with_peer(lifeline).context("tie QEMU to Ringway's life")?;
    // A guest that crashed QEMU would leave all its memory on the host's disk.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).context("forbid core dumps")?;
    let socket = |path: &OsString| {
        connect(path.as_ref()).and_then(bequeath).context(format_args!("connect to {}", path.display()))
    };
    let kernel = File::open(&plan.kernel).and_then(bequeath);
    let descriptors = options::Descriptors {
        kernel: kernel.context(format_args!("open {}", plan.kernel.display()))?,
        vsock: socket(&plan.vsock_socket)?,
        files: plan.files_socket.as_ref().map(socket).transpose()?,
    };
    let mut command = Command::new(&plan.program);
    command.args(options::board(plan.accelerated, plan.vcpus, plan.memory_mib));
    // QEMU looks for firmware in its working folder first, which may be the sandbox's.
    command.args(options::guest(&descriptors, &plan.arguments)).current_dir("/");
    Ok(command)
}

/// Connects however long the folder's path is.
fn connect(path: &Path) -> io::Result<UnixStream> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    let folder = File::open(Path::new(".").join(folder))?;
    UnixStream::connect(Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
}

/// Leaves a descriptor open for QEMU.
fn bequeath(descriptor: impl Into<OwnedFd>) -> io::Result<RawFd> {
    let descriptor = descriptor.into();
    fcntl_setfd(&descriptor, FdFlags::empty())?;
    Ok(descriptor.into_raw_fd())
}
