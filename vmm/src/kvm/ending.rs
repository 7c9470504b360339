//! Why a machine ended, as its VMM's exit status says.

use std::fmt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// The guest chooses among the first four as it likes, so they explain an end and prove nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    PowerOff,
    Reboot,
    Panic,
    TripleFault,
    /// The VMM could not go on, and has said why on the console.
    Failure,
    /// By this signal. `SIGSYS` comes from the seccomp filter.
    Killed(i32),
}

impl Ending {
    pub fn of(status: ExitStatus) -> Self {
        let by_the_guest = [Self::PowerOff, Self::Reboot, Self::Panic, Self::TripleFault];
        let found = by_the_guest.into_iter().find(|ending| status.code() == Some(ending.code().into()));
        found.or(status.signal().map(Self::Killed)).unwrap_or(Self::Failure)
    }

    pub(super) fn code(self) -> u8 {
        match self {
            Self::PowerOff => 0,
            Self::Failure | Self::Killed(_) => 1,
            Self::Reboot => 10,
            Self::Panic => 11,
            Self::TripleFault => 12,
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PowerOff => out.write_str("the guest powered off"),
            Self::Reboot => out.write_str("the guest rebooted"),
            Self::Panic => out.write_str("the guest's kernel panicked"),
            Self::TripleFault => out.write_str("the guest crashed with a triple fault"),
            Self::Failure => out.write_str("the VMM failed"),
            Self::Killed(libc::SIGSYS) => out.write_str("the VMM made a system call that its filter forbids"),
            Self::Killed(signal) => write!(out, "the VMM was killed by signal {signal}"),
        }
    }
}
