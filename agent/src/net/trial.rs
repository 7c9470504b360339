//! Tries the set-up of a `process` sandbox's network, in a process and a network that are made for it.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use super::setup::Capture;
use super::sys;

/// That process's `argv[0]`.
const NAME: &str = "ringway-network-trial";

/// Says whether this kernel lets a sandbox out over IPv6 as well as IPv4, or why over neither.
///
/// It runs this executable again, which must call [`main_if_trial`] first thing.
pub fn trial() -> Result<bool, String> {
    let output = Command::new("/proc/self/exe").arg0(NAME).stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("cannot start the trial: {error}"))?;
    match String::from_utf8_lossy(&output.stdout).trim_end() {
        families if output.status.success() => Ok(families == "2"),
        "" => Err(format!("the trial ended with {}", output.status)),
        reason => Err(reason.into()),
    }
}

/// `None` unless [`trial`] started this process.
pub fn main_if_trial() -> Option<ExitCode> {
    std::env::args_os().next().filter(|name| name == NAME)?;
    let entered = sys::enter_new_network().and_then(|()| crate::bring_up_loopback());
    let outcome =
        entered.map_err(|error| format!("cannot make a network: {error}")).and_then(|()| Capture::set_up());
    let status = if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    println!("{}", outcome.map_or_else(|reason| reason, |capture| capture.sockets.len().to_string()));
    Some(status)
}
