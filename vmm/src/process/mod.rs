//! The `process` runtime: a sandbox made of namespaces, with no root and no helper programs.
//!
//! [`spawn`] runs the current executable again as PID 1 of new namespaces, and sends it a plan over a
//! socket. That process calls [`enter`], which builds the file view and gives up every privilege, and
//! then becomes the agent. The socket stays open as a lifeline: when it closes the sandbox ends,
//! unless its [keeper](crate::keeper) has been told to keep it.

mod channel;
mod error;
mod filter;
mod forbidden;
pub(crate) mod helper;
mod inside;
mod scope;
mod sys;
mod view;

use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Resource, Signal, WaitId, WaitIdOptions, getrlimit, pidfd_send_signal, waitid};

use self::channel::Plan;
pub(crate) use self::error::Context;
pub use self::error::Error;
pub(crate) use self::inside::enter_bare;
pub use self::inside::{Guest, Handshake, enter, is_guest};
pub(crate) use self::view::View;

/// Set-up takes milliseconds, unless a network file system hangs.
const SETUP_TIMEOUT: Duration = Duration::from_secs(20);

/// How long dropping a [`Process`] waits for it to end before a thread takes over the wait.
const REAP_TIMEOUT: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

const MAX_HOST_NAME_BYTES: usize = 64;

static DESCRIPTOR_LIMIT: OnceLock<Option<u64>> = OnceLock::new();

/// What to run, and what it may see.
#[derive(Debug)]
pub struct Spec {
    pub hostname: String,
    pub command: Vec<OsString>,
    /// The command's complete environment.
    pub env: Vec<(OsString, OsString)>,
    /// Where the command starts: the one host folder that it can write to.
    pub workdir: PathBuf,
    /// The folder shown as `/`, in place of the host's files.
    pub rootfs: Option<PathBuf>,
    /// Host paths to hide, beside the usual credential stores.
    pub hidden: Vec<PathBuf>,
    /// Where the agent connects. Only the last component must fit in a socket address.
    pub vhost_user_socket: PathBuf,
    pub stdio: [OwnedFd; 3],
    /// Standard input is a terminal that no session controls, and becomes the command's.
    pub terminal: bool,
    /// It gets no network of its own, and shares the host's.
    pub host_network: bool,
}

/// A running sandbox. Dropping it kills and reaps it, unless it is [kept](crate::keeper::keep).
#[derive(Debug)]
pub struct Process {
    pidfd: OwnedFd,
    /// Only its starter has one.
    lifeline: Option<UnixStream>,
    is_kept: AtomicBool,
}

/// Records the descriptor limit that commands will get. Call it before raising this process's own.
pub fn remember_descriptor_limit() {
    descriptor_limit();
}

pub(crate) fn descriptor_limit() -> Option<u64> {
    *DESCRIPTOR_LIMIT.get_or_init(|| getrlimit(Resource::Nofile).current)
}

/// Starts a sandbox, and blocks until its set-up has succeeded or failed.
///
/// The executable must call [`enter`] when [`is_guest`] says so. The sandbox lives as long as this
/// process does, whatever becomes of the calling thread.
pub fn spawn(spec: Spec) -> Result<Process, Error> {
    let plan = plan(&spec)?;
    let (lifeline, far_end) = UnixStream::pair().context("make the sandbox's lifeline")?;
    lifeline.set_read_timeout(Some(SETUP_TIMEOUT)).context("bound the sandbox's set-up")?;
    lifeline.set_write_timeout(Some(SETUP_TIMEOUT)).context("bound the sandbox's set-up")?;

    let [input, output, errors] = spec.stdio;
    let namespaces = if spec.host_network { sys::Namespaces::AllButNetwork } else { sys::Namespaces::All };
    let pidfd = sys::launch(inside::NAME, namespaces, [input, output, errors, far_end.into()])?;
    let answer =
        channel::send(&lifeline, &plan).and_then(|()| channel::receive::<Result<(), Error>>(&lifeline));
    let process = Process::new(pidfd, lifeline);
    answer.map_err(Error::no_answer)??;
    Ok(process)
}

fn plan(spec: &Spec) -> Result<Plan, Error> {
    check(&spec.command, &spec.env, &spec.hostname)?;
    let hidden = spec.hidden.iter().chain([&spec.vhost_user_socket]);
    Ok(Plan {
        view: View::new(&spec.hostname, &spec.workdir, spec.rootfs.as_deref(), hidden)?,
        command: spec.command.clone(),
        env: spec.env.clone(),
        vhost_user_socket: view::absolute(&spec.vhost_user_socket)?,
        terminal: spec.terminal,
        host_network: spec.host_network,
        descriptor_limit: descriptor_limit(),
    })
}

pub(crate) fn check(command: &[OsString], env: &[(OsString, OsString)], hostname: &str) -> Result<(), Error> {
    let holds = |text: &OsString, byte| text.as_encoded_bytes().contains(&byte);
    if command.first().is_none_or(|program| program.is_empty()) {
        Err(Error::caller("the command is empty", "Name a program to run."))
    } else if command.iter().chain(env.iter().map(|(_, value)| value)).any(|text| holds(text, 0)) {
        Err(Error::caller("the command or its environment holds a zero byte", "Pass binary data in a file."))
    } else if env.iter().any(|(name, _)| name.is_empty() || holds(name, 0) || holds(name, b'=')) {
        Err(Error::caller("a variable's name is empty, or holds `=` or a zero byte", "Rename the variable."))
    } else {
        check_host_name(hostname)
    }
}

fn check_host_name(name: &str) -> Result<(), Error> {
    let in_host_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if (1..=MAX_HOST_NAME_BYTES).contains(&name.len()) && name.bytes().all(in_host_name) {
        return Ok(());
    }
    Err(Error::caller(format!("{name:?} is not a host name"), "Use up to 64 letters, digits and hyphens."))
}

impl Process {
    fn new(pidfd: OwnedFd, lifeline: UnixStream) -> Self {
        Self { pidfd, lifeline: Some(lifeline), is_kept: AtomicBool::new(false) }
    }

    /// One that an earlier daemon has kept.
    pub fn found(pidfd: OwnedFd) -> Self {
        Self { pidfd, lifeline: None, is_kept: AtomicBool::new(true) }
    }

    pub fn is_kept(&self) -> bool {
        self.is_kept.load(Ordering::Relaxed)
    }

    pub(crate) fn let_live(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }

    pub(crate) fn lifeline(&self) -> Option<BorrowedFd<'_>> {
        self.lifeline.as_ref().map(AsFd::as_fd)
    }

    /// Readable once the sandbox and all its processes are gone.
    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }

    /// How it ended, or `None` while it runs. It does not wait.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let status = waitid(WaitId::PidFd(self.pidfd.as_fd()), options).ok()??;
        status.exit_status().map(|code| code << 8).or(status.terminating_signal()).map(ExitStatus::from_raw)
    }

    /// Kills every process in the sandbox, without waiting.
    pub fn kill(&self) {
        // This fails only if the sandbox has ended already.
        let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_kept() {
            return;
        }
        self.kill();
        let ended =
            retry_on_intr(|| poll(&mut [PollFd::new(&self.pidfd, PollFlags::IN)], Some(&REAP_TIMEOUT)));
        if ended == Ok(1) {
            let _ = reap(&self.pidfd);
        } else if let Ok(pidfd) = self.pidfd.try_clone() {
            // A process stuck in the kernel must not hold up the caller.
            let _ = std::thread::Builder::new().name("ringway-reap".into()).spawn(move || reap(&pidfd));
        }
    }
}

fn reap(pidfd: &OwnedFd) -> Result<(), Errno> {
    retry_on_intr(|| waitid(WaitId::PidFd(pidfd.as_fd()), WaitIdOptions::EXITED)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_spec_is_the_callers_fault() {
        for (hostname, command, (name, value), cause) in [
            ("box", &[][..], ("A", "1"), "empty"),
            ("box", &[""], ("A", "1"), "empty"),
            ("box", &["echo", "a\0"], ("A", "1"), "zero byte"),
            ("box", &["true"], ("A", "\0"), "zero byte"),
            ("box", &["true"], ("A=B", "1"), "variable's name"),
            ("two\nlines", &["true"], ("A", "1"), "host name"),
            (&"a".repeat(65), &["true"], ("A", "1"), "host name"),
        ] {
            let spec = Spec {
                hostname: hostname.into(),
                command: command.iter().map(OsString::from).collect(),
                env: vec![(name.into(), value.into())],
                workdir: ".".into(),
                rootfs: None,
                hidden: Vec::new(),
                vhost_user_socket: "socket".into(),
                stdio: [(); 3].map(|()| std::fs::File::open("/dev/null").unwrap().into()),
                terminal: false,
                host_network: false,
            };
            let error = spawn(spec).unwrap_err();
            assert!(error.is_callers_fault() && error.cause().contains(cause), "{error}");
        }
    }
}
