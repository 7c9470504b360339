//! Says why a machine has ended. None ends by itself in the normal course: its agent outlives the command.

use std::process::ExitStatus;
use std::time::Duration;

use ringway_vmm::kvm::Ending;

use super::console::{quote, tells_of_panic};
use crate::error::{Code, Error};

const GUEST_REMEDY: &str = "If the guest ran out of memory, give it more (`memory_mib`, --memory). \
                            `ringway doctor` checks the kernel and its modules.";
const HOST_REMEDY: &str = "Look in the host's kernel log for a lack of memory, and run `ringway doctor`.";

/// The first to end, and how.
pub(super) enum Culprit {
    Vmm(ExitStatus),
    FileServer(ExitStatus),
    Keeper(ExitStatus),
}

pub(super) fn ended(is_qemu: bool, culprit: Culprit, console: &str) -> Error {
    let (what, remedy) = match culprit {
        Culprit::FileServer(status) => (format!("the guest's file server ended ({status})"), HOST_REMEDY),
        Culprit::Keeper(status) => (format!("the sandbox's keeper ended ({status})"), HOST_REMEDY),
        Culprit::Vmm(status) => match (is_qemu, Ending::of(status)) {
            (false, ending @ (Ending::Failure | Ending::Killed(_))) => (ending.to_string(), HOST_REMEDY),
            (true, _) if !status.success() => (format!("QEMU ended ({status})"), HOST_REMEDY),
            // A kernel with no driver to report its panic reboots.
            _ if tells_of_panic(console) => (Ending::Panic.to_string(), GUEST_REMEDY),
            (false, ending) => (ending.to_string(), GUEST_REMEDY),
            (true, _) => ("the guest powered off or rebooted, or QEMU was told to quit".into(), GUEST_REMEDY),
        },
    };
    Code::Internal.because(format!("{what}; {}", quote(console)), remedy)
}

/// Only a process's parent learns how it ended.
pub(super) fn unseen(console: &str) -> Error {
    let (what, remedy) = match tells_of_panic(console) {
        true => (Ending::Panic.to_string(), GUEST_REMEDY),
        false => ("the machine powered off, rebooted or was killed".into(), HOST_REMEDY),
    };
    Code::Internal.because(format!("{what}; {}", quote(console)), remedy)
}

pub(super) fn timed_out(limit: Duration, console: &str) -> Error {
    let limit = humantime::format_duration(limit);
    Code::Timeout.because(
        format!("the guest did not boot within {limit}; {}", quote(console)),
        "On a busy host, or under emulation, allow more with `--boot-timeout`.",
    )
}
