//! What `run` says and does until its sandbox is ready.

use serde_json::json;

use super::STOPPING;
use crate::console;
use crate::error::Result;
use crate::sandbox::{Choice, Instance, Runtime, Vmm};
use crate::signals::Signals;

/// Says which runtime was chosen, and what boots.
///
/// The command shares standard error. So unless `--runtime` asks, this speaks only to a person at a terminal, or to
/// say that a flag is ignored.
pub(super) fn announce(asked: Option<Runtime>, choice: &Choice, has_wishes: bool, json: bool) {
    let Choice { runtime, reason, machine } = choice;
    tracing::info!("the runtime is {}: {reason}", runtime.name());
    let is_watched = !json && rustix::termios::isatty(std::io::stderr());
    if asked == Some(Runtime::Process) || !(asked.is_some() || has_wishes || is_watched) {
        return;
    }
    if json {
        console::say_json(&json!({ "event": "runtime", "runtime": runtime, "runtime_reason": reason }));
    } else if asked.unwrap_or_default() == Runtime::Auto {
        console::say(&format!("auto chose the {} runtime: {reason}", runtime.name()));
    }
    let Some(machine) = machine else { return };
    let (release, vcpus, memory_mib) = (machine.kernel.release(), machine.vcpus, machine.memory_mib);
    let emulated = machine.vmm == Vmm::Qemu { accelerated: false };
    if json {
        console::say_json(&json!({
            "event": "booting", "release": release, "vcpus": vcpus, "memory_mib": memory_mib, "emulated": emulated,
        }));
    } else {
        let plural = if vcpus == 1 { "" } else { "s" };
        let how = if emulated { ", emulated, which is slow" } else { "" };
        console::say(&format!("booting Linux {release} with {vcpus} vCPU{plural} and {memory_mib} MiB{how}"));
    }
}

/// Waits for a machine's boot, unless a signal asks us to stop first: then it returns that signal.
/// Others are kept for the command.
pub(super) async fn wait(instance: &Instance, signals: &mut Signals) -> Result<Option<i32>> {
    tokio::select! {
        biased;
        ready = instance.ready() => ready.map(|()| None),
        number = signals.next_of(&STOPPING) => Ok(Some(number)),
    }
}
