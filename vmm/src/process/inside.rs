//! The sandbox's first process, from its start until it can be the agent.

use std::ffi::{CStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{FileType, fstat};
use rustix::io::Errno;
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{self, DumpableBehavior, Resource, Rlimit};
use rustix::stdio;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::channel::{self, Plan};
use super::error::{Context, Error};
use super::forbidden::Stage;
use super::{View, filter, scope, sys, view};
use crate::keeper::{self, Term};

/// The first process's `argv[0]` and its name in `ps`.
pub(super) const NAME: &CStr = c"ringway-sandbox";

static ON_CALL: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// What the agent needs to know.
#[derive(Debug)]
pub struct Guest {
    pub command: Vec<OsString>,
    pub env: Vec<(OsString, OsString)>,
    pub terminal: bool,
    pub host_network: bool,
    /// Leads to the hidden socket from this process alone, for as long as it lives.
    pub vhost_user_socket: PathBuf,
}

/// The answer that [`spawn`](super::spawn) is waiting for.
#[derive(Debug)]
pub struct Handshake {
    lifeline: UnixStream,
}

/// Whether [`spawn`](super::spawn) started this process.
pub fn is_guest() -> bool {
    process::getpid().is_init()
        && std::env::args_os().next().is_some_and(|name| name.as_encoded_bytes() == NAME.to_bytes())
}

/// Sets up the sandbox around this process, which must not have started a thread or opened a file.
///
/// `configure_network` runs while the process may still change its network; after it no privilege is left.
/// It does not run on the host's network.
/// `None` means that the set-up failed, and that the reason has been reported.
pub fn enter(configure_network: impl FnOnce() -> io::Result<()>) -> Option<(Guest, Handshake)> {
    let _ = thread::set_name(NAME);
    let greeting = sys::take_lifeline().map(UnixStream::from).and_then(|lifeline| {
        let plan: Plan = channel::receive(&lifeline)?;
        Ok((plan, Handshake { lifeline }))
    });
    let (plan, handshake) =
        greeting.inspect_err(|error| eprintln!("ringway: no plan for a sandbox: {error}")).ok()?;
    let guest = set_up(plan, configure_network).and_then(|guest| {
        handshake.watch_lifeline().context("watch the lifeline")?;
        Ok(guest)
    });
    Some((handshake.report_failure(guest)?, handshake))
}

impl Handshake {
    /// Tells the host whether the agent has `started`, and returns it if the command may now run.
    ///
    /// The calling thread, which must be the one to start the command, comes under the seccomp filter.
    /// This is a step of its own because the agent must first make its io_uring.
    pub fn finish<T>(self, started: Result<T, Error>) -> Option<T> {
        let confined = started.and_then(|agent| {
            scope::confine().context("put the host's pipes and abstract sockets out of reach")?;
            filter::install(libc::AF_VSOCK).context("install the seccomp filter")?;
            Ok(agent)
        });
        let agent = self.report_failure(confined)?;
        channel::send(&self.lifeline, &Ok::<(), Error>(())).ok()?;
        Some(agent)
    }

    /// `prompt` will run each time that a daemon calls the sandbox's keeper, as a new one does.
    pub fn on_call(&self, prompt: impl Fn() + Send + Sync + 'static) {
        let _ = ON_CALL.set(Box::new(prompt));
    }

    fn report_failure<T>(&self, result: Result<T, Error>) -> Option<T> {
        // If this cannot be sent, nobody is left to tell.
        result.map_err(|error| channel::send(&self.lifeline, &Err::<(), _>(error))).ok()
    }

    /// Exits when the keeper says so, and the kernel then kills the rest of the PID namespace.
    /// `PR_SET_PDEATHSIG` would not do: it follows the spawning thread, not its process.
    fn watch_lifeline(&self) -> io::Result<()> {
        let lifeline = self.lifeline.try_clone()?;
        let watch = move || {
            let prompt = |has_called| ON_CALL.get().filter(|_| has_called).map_or((), |prompt| prompt());
            let _ = keeper::tend(lifeline.as_fd(), Term::Endless, prompt);
            std::process::exit(1)
        };
        std::thread::Builder::new().name("ringway-life".into()).spawn(watch).map(drop)
    }
}

fn set_up(plan: Plan, configure_network: impl FnOnce() -> io::Result<()>) -> Result<Guest, Error> {
    claim_namespaces(&plan.view)?;
    rustix::system::sethostname(plan.view.hostname.as_bytes()).context("set the host name")?;
    if !plan.host_network {
        configure_network().context("configure the sandbox's network")?;
    }

    let vhost_user_socket = keep_route_to(Path::new(&plan.vhost_user_socket))
        .context(format_args!("open the folder of {:?}", plan.vhost_user_socket))?;
    let workdir = view::build(&plan)?;
    check_standard_streams()?;

    let limit = Rlimit { current: plan.descriptor_limit, ..process::getrlimit(Resource::Nofile) };
    process::setrlimit(Resource::Nofile, limit).context("restore the descriptor limit")?;
    drop_privileges().context("give up the sandbox's privileges")?;
    enter_workdir(&workdir)?;
    let Plan { command, env, terminal, host_network, .. } = plan;
    Ok(Guest { command, env, terminal, host_network, vhost_user_socket })
}

/// Leaves a helper that has namespaces of its own in `view`, with no privilege and with nothing at `/proc`,
/// `/sys`, `/dev`, `/tmp` and `/run`. It must not have started a thread.
///
/// Returns the workdir's path, and the process's `/proc/self/fd` as a mount that `..` does not lead out of.
pub(crate) fn enter_bare(view: &View) -> Result<(PathBuf, OwnedFd), Error> {
    claim_namespaces(view)?;
    let descriptors = view::copy_of(Path::new("/proc/self/fd")).context("copy /proc/self/fd")?;
    let workdir = view::build_bare(view)?;
    drop_privileges().context("give up the file server's privileges")?;
    enter_workdir(&workdir)?;
    Ok((workdir, descriptors))
}

fn claim_namespaces(view: &View) -> Result<(), Error> {
    keep_identity(view).context_at(Stage::UseCapabilities, "map the user into the sandbox")?;
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .context_at(Stage::UseCapabilities, "make the sandbox's mounts private")
}

fn enter_workdir(workdir: &Path) -> Result<(), Error> {
    process::chdir(workdir).map_err(|error| {
        let cause = format!("cannot enter the workdir {}: {error}", workdir.display());
        Error::caller(cause, "Choose a folder that this user can enter without any privilege.")
    })
}

/// Maps the user and group to themselves: the one mapping that needs no privilege.
fn keep_identity(View { user, group, .. }: &View) -> io::Result<()> {
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
}

/// A short path to `socket` through a descriptor, which works once its folder is out of sight.
fn keep_route_to(socket: &Path) -> io::Result<PathBuf> {
    let (folder, name) = socket.parent().zip(socket.file_name()).ok_or(Errno::INVAL)?;
    // A copy of the mount, since the original is about to be masked.
    let folder: &OwnedFd = Box::leak(Box::new(view::copy_of(folder)?));
    Ok(Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
}

/// The standard streams were opened on the host's writable mounts, and must not lead back to them.
fn check_standard_streams() -> Result<(), Error> {
    let null = File::options().read(true).write(true).open("/dev/null").context("open /dev/null")?;
    let null_device = fstat(&null).context("examine /dev/null")?.st_rdev;
    let replacers = [stdio::dup2_stdin::<&File>, stdio::dup2_stdout, stdio::dup2_stderr];
    for (stream, replace) in [stdio::stdin(), stdio::stdout(), stdio::stderr()].into_iter().zip(replacers) {
        let status = fstat(stream).context("examine a standard stream")?;
        match FileType::from_raw_mode(status.st_mode) {
            FileType::Directory => {
                return Err(Error::caller(
                    "a standard stream is a folder",
                    "Use a file, a pipe or a terminal.",
                ));
            }
            // Root could change the mode of the host's own node.
            FileType::CharacterDevice if status.st_rdev == null_device => {
                replace(&null).context("reopen /dev/null")?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn drop_privileges() -> Result<(), Errno> {
    // With an empty bounding set, not even user 0 regains a capability by `execve`.
    for bit in 0..u64::BITS {
        match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            // Past the last capability that this kernel knows.
            Err(Errno::INVAL) if bit > 0 => break,
            result => result?,
        }
    }
    let none = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    thread::set_no_new_privs(true)?;
    // The command runs as the same user, but cannot trace us or reach our descriptors through /proc.
    process::set_dumpable_behavior(DumpableBehavior::NotDumpable)
}
