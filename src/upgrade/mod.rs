//! Replacing the daemon's binary while its sockets stay open.
//!
//! The process runs the new binary in its own place, so its id, its parent and its children stay, and a supervisor
//! has nothing to learn. That cannot be undone from outside, so there are two guards:
//!
//! 1. The new binary first goes through its start as a child, on [`trial`], while the old one serves.
//! 2. If its real start fails all the same, it runs the old binary again: the [`fallback`].

mod fallback;
mod handover;
pub mod listeners;
pub mod notify;
mod sys;
mod trial;

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::fallback::Fallback;
pub use self::fallback::fall_back;
use self::handover::{Handover, Previous, Program};
pub use self::sys::expose_to_stop_signals;
pub use self::trial::pass;
use crate::error::{Code, Context, Error, Result};
use crate::signals::UPGRADE;

/// How the first of this process's daemons was started.
static PROGRAM: OnceLock<Program> = OnceLock::new();

/// Why this process runs.
pub enum Origin {
    /// Somebody has started it.
    Fresh,
    /// The daemon that has this state dir asks whether it could take over.
    Trial { state_dir: PathBuf },
    /// It has taken over from a daemon that stopped accepting at this reading of [`clock`].
    Handover { paused_at: Duration, is_fallback: bool },
}

/// Takes what a daemon has left for this process. `main` calls it before it starts a thread or opens a file.
pub fn inherit() -> Result<Origin> {
    if sys::take_variable(trial::VARIABLE).is_some() {
        let handover = Handover::read(std::io::stdin())?;
        listeners::rehearse(handover.doors)?;
        return Ok(Origin::Trial { state_dir: handover.state_dir.into() });
    }
    let Some(number) = sys::take_variable(handover::VARIABLE) else { return Ok(Origin::Fresh) };
    let file = number.to_str().and_then(|number| sys::adopt(number.parse().ok()?)).ok_or_else(|| {
        Error::invalid(format!("{} names no descriptor", handover::VARIABLE), "Leave that variable unset.")
    })?;
    let handover = Handover::read(File::from(file))?;
    // The fallback is run by a descriptor, and the kernel would name it after that.
    let _ = rustix::thread::set_name(c"ringway");
    remember_descriptor_limit(PROGRAM.get_or_init(|| handover.program.clone()).descriptor_limit);

    let sockets = Vec::from_iter(handover.sockets.iter().copied().filter_map(sys::adopt).map(Arc::new));
    listeners::inherit(&sockets, handover.doors.clone());
    let (paused_at, is_fallback) =
        (Duration::from_micros(handover.paused_at_us), handover.previous.is_none());
    if let Some(Previous { executable, timeout_ms }) = handover.previous
        && let Some(executable) = sys::adopt(executable)
    {
        fallback::arm(Fallback { handover, executable, sockets }, Duration::from_millis(timeout_ms));
    }
    Ok(Origin::Handover { paused_at, is_fallback })
}

/// Commands get the limit that the first daemon was given, and not the one that it raised itself to.
fn remember_descriptor_limit(first: Option<u64>) {
    let raised = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: first, ..raised });
    ringway_vmm::process::remember_descriptor_limit();
    let _ = setrlimit(Resource::Nofile, raised);
}

/// Call it before the descriptor limit is raised.
pub fn begin_start(origin: &Origin) {
    if matches!(origin, Origin::Fresh) {
        PROGRAM.get_or_init(Program::current);
        listeners::expect_leftovers();
    }
}

/// Says that the daemon serves. Signals that came during a hand-over arrive now, so it must have caught them.
pub fn finish_start(origin: &Origin) {
    fallback::disarm();
    listeners::settle();
    sys::release_signals();
    notify::ready();
    if let &Origin::Handover { paused_at, is_fallback } = origin {
        let (version, pause) = (env!("CARGO_PKG_VERSION"), clock().saturating_sub(paused_at));
        let news = if is_fallback { "carries on" } else { "has taken over" };
        tracing::info!("ringway {version} {news}, after a pause of {pause:.1?}");
    }
}

/// `CLOCK_MONOTONIC`, which other processes can read too.
pub fn clock() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).try_into().unwrap_or_default()
}

/// A binary that has passed its trial.
pub struct Successor {
    handover: Handover,
    identity: Identity,
    own_executable: OwnedFd,
    timeout: Duration,
}

/// What tells a file from the one that has replaced it.
type Identity = [u64; 5];

fn identify(path: &Path) -> Result<Identity> {
    let file = fs::metadata(path).context(format_args!("run {}", path.display()))?;
    Ok([file.dev(), file.ino(), file.size(), file.mtime() as u64, file.mtime_nsec() as u64])
}

impl Successor {
    /// Tries the binary that is now at the daemon's path. Each of its two starts may take `timeout`.
    pub async fn find(state_dir: &Path, timeout: Duration) -> Result<Self> {
        let program = PROGRAM.get_or_init(Program::current).clone();
        let handover = Handover::new(program, state_dir, listeners::doors());
        let identity = identify(handover.program.path())?;
        let own = File::options().read(true).custom_flags(libc::O_PATH).open("/proc/self/exe");
        let own_executable = own.context("keep this binary to fall back on")?.into();
        trial::run(&handover, timeout).await?;
        Ok(Self { handover, identity, own_executable, timeout })
    }

    /// Becomes the new daemon, or failing that this one again. If `is_asked_again`, that upgrades once more.
    /// It returns only if neither binary can be run.
    pub fn take_over(self, sockets: Vec<OwnedFd>, paused_at: Duration, is_asked_again: bool) -> Error {
        let Self { mut handover, identity, own_executable: executable, timeout } = self;
        handover.paused_at_us = paused_at.as_micros() as u64;
        handover.sockets = sockets.iter().map(AsRawFd::as_raw_fd).collect();
        handover.previous =
            Some(Previous { executable: executable.as_raw_fd(), timeout_ms: timeout.as_millis() as u64 });
        sys::hold_signals();
        if is_asked_again {
            sys::raise(UPGRADE);
        }
        let path = handover.program.path();
        let error = match identify(path) {
            Ok(now) if now == identity => {
                handover.exec(path, sockets.iter().chain([&executable]).map(AsFd::as_fd))
            }
            _ => Code::Conflict
                .because(format!("{} has changed since its trial", path.display()), "Send SIGUSR2 again."),
        };
        Fallback { handover, executable, sockets: sockets.into_iter().map(Arc::new).collect() }.run(&error)
    }
}
