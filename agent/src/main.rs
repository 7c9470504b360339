//! The agent as a program of its own, for guests that are virtual machines.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use clap::Parser;
use clap::builder::{OsStringValueParser, TypedValueParser};
use ringway_agent::net::KERNEL_NEEDS;
use ringway_agent::{Agent, Command, Network, Options, Transport};

/// Connects this guest's ports to a Ringway proxy.
///
/// It keeps relaying after the command has ended, until it gets SIGTERM, SIGINT or SIGQUIT.
#[derive(Parser)]
#[command(name = "ringway-agent", version)]
struct Arguments {
    /// How to reach the proxy. Use `vsock` only inside a virtual machine.
    #[arg(long, value_name = "vsock|vhost-user:PATH", value_parser = OsStringValueParser::new().try_map(transport))]
    transport: Transport,

    /// Send whatever has no other route to the proxy, where the sandbox's policy decides. This adds addresses,
    /// default routes and an nftables table to this machine's network, and they outlast the agent.
    #[arg(long)]
    egress: bool,

    /// The command to run. Without one, the agent only relays connections and reports ports.
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

fn transport(text: OsString) -> Result<Transport, &'static str> {
    match text.as_bytes().strip_prefix(b"vhost-user:") {
        Some(path) if !path.is_empty() => Ok(Transport::VhostUser(OsStr::from_bytes(path).into())),
        _ if text == "vsock" => Ok(Transport::Vsock),
        _ => Err("expected `vsock` or `vhost-user:PATH`"),
    }
}

fn main() -> ExitCode {
    let Arguments { transport, egress, command: arguments } = Arguments::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).init();
    let command = (!arguments.is_empty()).then_some(Command { arguments, env: None, terminal: false });
    let network = if egress { Network::with_egress() } else { Network::default() };
    if let Some(fault) = network.fault() {
        tracing::warn!(
            "there is no egress: {fault}. It needs root, loopback up, and the modules {KERNEL_NEEDS}"
        );
    }
    let agent = Agent::start_on(network, Options { transport, command, shares_network: false });
    agent.and_then(Agent::supervise).unwrap_or_else(|error| {
        eprintln!("ringway-agent: {error}");
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Option<Arguments> {
        Arguments::try_parse_from(["ringway-agent"].into_iter().chain(line.split_whitespace())).ok()
    }

    #[test]
    fn the_transport_has_no_default() {
        for line in ["", "-- true", "--transport tcp", "--transport vhost-user:", "--transport vsock:3"] {
            assert!(parse(line).is_none(), "{line}");
        }
    }

    #[test]
    fn the_commands_flags_are_its_own() {
        let arguments = parse("--transport vhost-user:/a:b -- ls --transport --help").unwrap();
        assert!(matches!(arguments.transport, Transport::VhostUser(path) if path.as_os_str() == "/a:b"));
        assert_eq!(arguments.command, ["ls", "--transport", "--help"]);
        assert!(matches!(parse("--transport vsock").unwrap().transport, Transport::Vsock));
    }
}
