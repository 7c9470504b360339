//! The current executable run again in another role, in the host's namespaces or its own.
//!
//! As with a sandbox, a plan travels one way over the lifeline and a result the other.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sys::{self, Namespaces};
use super::{Context, Error, Process, channel};

/// Starts a helper with no environment and no descriptors but `stdio`, and waits for its [`Lifeline::answer`].
/// If none comes, `silence` says why, given the process and what went wrong with the wait.
pub(crate) fn start(
    name: &'static CStr,
    stdio: [OwnedFd; 3],
    plan: &impl Serialize,
    timeout: Duration,
    silence: impl FnOnce(&Process, io::Error) -> Error,
) -> Result<Process, Error> {
    start_in(Namespaces::None, name, stdio, plan, timeout, silence).map(|(process, ())| process)
}

/// As [`start`], in a sandbox's namespaces, for a helper that calls [`enter_bare`](super::enter_bare).
/// Returns what it gave to [`Lifeline::answer_with`].
pub(crate) fn start_apart<T: DeserializeOwned>(
    name: &'static CStr,
    stdio: [OwnedFd; 3],
    plan: &impl Serialize,
) -> Result<(Process, T), Error> {
    start_in(Namespaces::All, name, stdio, plan, super::SETUP_TIMEOUT, |_, error| Error::no_answer(error))
}

fn start_in<T: DeserializeOwned>(
    namespaces: Namespaces,
    name: &'static CStr,
    [input, output, errors]: [OwnedFd; 3],
    plan: &impl Serialize,
    timeout: Duration,
    silence: impl FnOnce(&Process, io::Error) -> Error,
) -> Result<(Process, T), Error> {
    let (lifeline, far_end) = UnixStream::pair().context("make a lifeline")?;
    lifeline.set_read_timeout(Some(timeout)).context("bound a process's set-up")?;
    lifeline.set_write_timeout(Some(timeout)).context("bound a process's set-up")?;
    let pidfd = sys::launch(name, namespaces, [input, output, errors, far_end.into()])?;
    let answer =
        channel::send(&lifeline, plan).and_then(|()| channel::receive::<Result<T, Error>>(&lifeline));
    let process = Process::new(pidfd, lifeline);
    let answer = answer.map_err(|error| silence(&process, error))??;
    Ok((process, answer))
}

/// Whether this process was started under `name`.
pub(crate) fn is_named(name: &CStr) -> bool {
    std::env::args_os().next().is_some_and(|first| first.as_encoded_bytes() == name.to_bytes())
}

/// A helper's first step. `None` means that there is no plan, which has been said.
pub(crate) fn greet<Plan: DeserializeOwned>(name: &CStr) -> Option<(Plan, Lifeline)> {
    let _ = rustix::thread::set_name(name);
    sys::unblock_signals();
    let lifeline = sys::take_lifeline().map(UnixStream::from);
    let greeting = lifeline.and_then(|lifeline| Ok((channel::receive(&lifeline)?, Lifeline(lifeline))));
    greeting.inspect_err(|error| eprintln!("{}: no plan: {error}", name.to_string_lossy())).ok()
}

/// The helper's end. It becomes readable when the parent is gone, and the helper must then exit.
pub(crate) struct Lifeline(UnixStream);

impl Lifeline {
    pub(crate) fn answer(&self, result: Result<(), Error>) {
        self.answer_with(result);
    }

    pub(crate) fn answer_with(&self, result: Result<impl Serialize, Error>) {
        // If this cannot be sent, nobody is left to tell.
        let _ = channel::send(&self.0, &result);
    }
}

impl AsFd for Lifeline {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
