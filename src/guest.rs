//! The `ringway` binary as the first process of a `process` sandbox.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use ringway_agent::{Agent, Command, Network, Options, SetupError, Transport};
use ringway_vmm::process;

/// For the keeper's thread to take the agent's last words into the log.
const LAST_WORDS_PAUSE: Duration = Duration::from_millis(100);

/// Becomes a sandbox's agent if this process was started as one, and otherwise returns `None`.
///
/// `main` calls this first: before it starts a thread, opens a file or raises its descriptor limit.
pub fn main_if_guest() -> Option<ExitCode> {
    if let Some(status) = ringway_agent::init::main_if_init().or_else(ringway_vmm::files::main_if_file_server)
    {
        return Some(status);
    }
    if let Some(status) = ringway_vmm::qemu::main_if_qemu().or_else(ringway_vmm::kvm::main_if_vmm) {
        return Some(status);
    }
    if let Some(status) = ringway_agent::net::main_if_trial().or_else(ringway_vmm::keeper::main_if_keeper) {
        return Some(status);
    }
    if !process::is_guest() {
        process::remember_descriptor_limit();
        return None;
    }
    Some(become_agent().unwrap_or(ExitCode::FAILURE))
}

/// `None` after a failure, which has been reported.
fn become_agent() -> Option<ExitCode> {
    let mut network = Network::default();
    let (guest, handshake) = process::enter(|| {
        ringway_agent::bring_up_loopback()?;
        network = Network::with_egress().before_command();
        Ok(())
    })?;
    let command = Command { arguments: guest.command, env: Some(guest.env), terminal: guest.terminal };
    let transport = Transport::VhostUser(guest.vhost_user_socket);
    let options = Options { transport, command: Some(command), shares_network: guest.host_network };
    let started = Agent::start_on(network, options).inspect(|agent| handshake.on_call(agent.prompter()));
    let complain = |error: &io::Error| {
        eprintln!("ringway: the agent failed: {error}");
        std::thread::sleep(LAST_WORDS_PAUSE);
    };
    handshake.finish(started.map_err(explain))?.supervise().inspect_err(complain).ok()
}

fn explain(error: io::Error) -> process::Error {
    match error.downcast::<SetupError>() {
        Ok(refusal) => process::Error::host(refusal.cause, refusal.remedy),
        Err(error) => process::Error::host(
            format!("cannot start the agent: {error}"),
            "Raise the limits on processes and open files (`ulimit -u`, `ulimit -n`), or delete sandboxes.",
        ),
    }
}
