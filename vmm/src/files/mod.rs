//! A virtual machine's root file system: the view that a `process` sandbox has, served by virtio-fs.
//!
//! The server is the current executable run again, inside that view. So the host's kernel, and not the
//! server, keeps the root read-only and the hidden paths hidden. It has no network and no capability.

mod filter;

use std::ffi::{CStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;

use ringway_virtio_fs::Share;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};

use crate::process::helper::{self, Lifeline};
use crate::process::{self, Context, Error, Process, View};

/// The server's `argv[0]` and its name in `ps`.
const NAME: &CStr = c"ringway-files";

/// What to serve, and where.
#[derive(Debug)]
pub struct Spec {
    /// The guest's name, which its `/etc/hosts` resolves.
    pub hostname: String,
    /// The one host folder that the guest can write to.
    pub workdir: PathBuf,
    /// The folder shown as `/`, in place of the host's files.
    pub rootfs: Option<PathBuf>,
    /// Host paths to hide, beside the usual credential stores.
    pub hidden: Vec<PathBuf>,
    /// The first to connect is the vhost-user frontend. The device has two queues of up to 1,024 entries.
    pub listener: UnixListener,
    /// Takes the server's complaints.
    pub errors: OwnedFd,
}

/// Starts a server, and blocks until it is ready. Also returns the workdir's path as the guest sees it.
///
/// The executable must call [`main_if_file_server`]. The server ends when its frontend leaves, with
/// status 0, or when this process does.
pub fn spawn(spec: Spec) -> Result<(Process, PathBuf), Error> {
    let output = spec.errors.try_clone().context("duplicate the file server's descriptors")?;
    spawn_with_log(spec, output)
}

/// As [`spawn`]. `output` takes what the guest writes to its [log](ringway_tunnel::stdio::LOG_FILE).
pub fn spawn_with_log(spec: Spec, output: OwnedFd) -> Result<(Process, PathBuf), Error> {
    let view = View::new(&spec.hostname, &spec.workdir, spec.rootfs.as_deref(), &spec.hidden)?;
    let (process, workdir) =
        helper::start_apart::<OsString>(NAME, [spec.listener.into(), output, spec.errors], &view)?;
    Ok((process, workdir.into()))
}

/// Serves files if [`spawn`] started this process, and otherwise returns `None`.
///
/// `main` calls this before it starts a thread or opens a file.
pub fn main_if_file_server() -> Option<ExitCode> {
    (rustix::process::getpid().is_init() && helper::is_named(NAME))
        .then(|| run().unwrap_or(ExitCode::FAILURE))
}

/// `None` after a failure, which has been reported.
fn run() -> Option<ExitCode> {
    let (view, lifeline) = helper::greet::<View>(NAME)?;
    let lifeline = Arc::new(lifeline);
    let (share, listener, workdir) =
        set_up(&view, &lifeline).map_err(|error| lifeline.answer(Err(error))).ok()?;
    lifeline.answer_with(Ok(workdir.into_os_string()));
    let served = ringway_virtio_fs::serve(share, listener);
    served.inspect_err(|error| eprintln!("ringway: the file server failed: {error}")).ok()?;
    Some(ExitCode::SUCCESS)
}

fn set_up(view: &View, lifeline: &Arc<Lifeline>) -> Result<(Share, UnixListener, PathBuf), Error> {
    // With a thread gone the guest would hang, and nobody would know why.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("ringway: the file server {panic}");
        std::process::exit(1)
    }));
    let listener = rustix::stdio::stdin().try_clone_to_owned().context("take the file server's socket")?;
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })
        .context("raise the descriptor limit")?;

    let (workdir, descriptors) = process::enter_bare(view)?;
    // The guest has applied its own.
    umask(Mode::empty());
    let root =
        rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).context("open the root")?;
    let share = Share::new(root, descriptors).context("examine the root")?;

    filter::install().context("install the file server's seccomp filter")?;
    let lifeline = lifeline.clone();
    let watch = move || {
        let _ = rustix::io::retry_on_intr(|| rustix::io::read(&*lifeline, &mut [0]));
        std::process::exit(1)
    };
    thread::Builder::new().name("ringway-life".into()).spawn(watch).context("watch the lifeline")?;
    Ok((share, listener.into(), workdir))
}
