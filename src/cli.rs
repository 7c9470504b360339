//! The command line.

use std::ffi::OsString;
use std::num::{NonZeroU16, NonZeroU32};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::sandbox::{HostHeader, Id, Protocol, Runtime};
use crate::settings::{ApiAddress, Choices, EgressChoices, Timeout};

/// Connects sandboxes and microVMs to the world.
#[derive(Parser)]
#[command(name = "ringway", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a command in a sandbox, and forward each port that it listens on. Needs no daemon
    #[command(after_help = "Example:\n  ringway run -- python3 -m http.server 8000")]
    Run(Box<RunFlags>),
    /// Run the daemon and its REST API
    Serve(Box<ServeFlags>),
    /// Join standard input and output to a port of one of the daemon's sandboxes
    #[command(after_help = "Example:\n  ssh -o ProxyCommand='ringway connect %h %p' user@my-sandbox")]
    Connect(ConnectFlags),
    /// Try what Ringway needs of this host, and say how to mend what fails
    Doctor(DoctorFlags),
}

#[derive(Args)]
pub struct RunFlags {
    #[command(flatten)]
    pub sandbox: SandboxFlags,
    #[command(flatten)]
    pub egress: EgressChoices,
    /// Report ports, denials and errors as lines of JSON, on standard error
    #[arg(long)]
    pub json: bool,
    /// How long a virtual machine may take to boot [default: 3m]
    #[arg(long, env = "RINGWAY_BOOT_TIMEOUT", value_name = "DURATION")]
    pub boot_timeout: Option<Timeout>,
}

#[derive(Args)]
pub struct SandboxFlags {
    /// The sandbox's id and host name [default: a random one]
    #[arg(long, value_name = "ID")]
    pub name: Option<Id>,
    /// What isolates the command [default: auto, which is kvm where that works and otherwise process]
    #[arg(long, value_enum)]
    pub runtime: Option<Runtime>,
    /// Forward a port from start to end. May be repeated
    #[arg(short, long = "publish", value_name = "[HOST_PORT:]GUEST_PORT[/udp]", value_parser = parse_mapping)]
    pub ports: Vec<Mapping>,
    #[command(flatten)]
    pub outbound: OutboundFlags,
    /// Set a variable, or pass on yours if no value is given. May be repeated
    #[arg(short, long, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(parse_variable))]
    pub env: Vec<(OsString, OsString)>,
    /// Where the command starts, and the only host folder that it can write to
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub workdir: PathBuf,
    /// The folder to show as / [default: the host's files, read-only]
    #[arg(long, value_name = "DIR")]
    pub rootfs: Option<PathBuf>,
    /// A virtual machine's kernel, a bzImage [default: the newest in /boot that has its modules]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// A virtual machine's processors [default: 2, or 1 when emulated]
    #[arg(long, value_name = "N")]
    pub vcpus: Option<NonZeroU32>,
    /// A virtual machine's memory: MiB, or a size such as 512M or 4G [default: 2G, or half of the host's]
    #[arg(long, value_name = "SIZE", value_parser = parse_mebibytes)]
    pub memory: Option<NonZeroU32>,
    /// The Host header that the command sees on a preview URL
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    pub host_header: HostHeader,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct OutboundFlags {
    /// Let the command reach this port of the host's loopback, at localhost or host.sand. May be repeated
    #[arg(long = "host-port", value_name = "N", value_parser = parse_port)]
    pub host_ports: Vec<NonZeroU16>,
    /// Name the sandbox in the headers of HTTP requests to host ports, and close other protocols there
    #[arg(long)]
    pub identity_headers: bool,
    /// Let it reach a name, *.suffix, address or CIDR, perhaps with :PORT. '*' is all. May be repeated
    #[arg(long, value_name = "TARGET")]
    pub allow: Vec<String>,
    /// A file with one such target on each line, and # comments. May be repeated
    #[arg(long, value_name = "FILE")]
    pub allowed_domains_file: Vec<PathBuf>,
}

#[derive(Args)]
pub struct ConnectFlags {
    /// The sandbox
    pub id: Id,
    /// The port in it
    #[arg(value_parser = parse_port)]
    pub port: NonZeroU16,
    #[command(flatten)]
    pub api: ApiFlags,
}

/// What every client of the API takes.
#[derive(Args)]
pub struct ApiFlags {
    /// Where the daemon's API listens [default: 127.0.0.1:7700]
    #[arg(long, env = "RINGWAY_API", value_name = "HOST:PORT")]
    pub api: Option<ApiAddress>,
    /// A file with the API's key [default: none, which a local daemon of this user accepts]
    #[arg(long, env = "RINGWAY_API_KEY_FILE", value_name = "FILE")]
    pub api_key_file: Option<PathBuf>,
    /// The daemon's TOML file, for those two settings. Flags and variables win over it
    #[arg(long, env = "RINGWAY_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
}

#[derive(Args)]
pub struct ServeFlags {
    /// A TOML file with any of the settings below. Flags and variables win over it
    #[arg(long, env = "RINGWAY_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub choices: Choices,
}

#[derive(Args)]
pub struct DoctorFlags {
    /// The runtime to run a command under. The exit status says whether that worked
    #[arg(long, value_enum, default_value_t)]
    pub runtime: Runtime,
    /// The kernel to check, a bzImage [default: the newest in /boot that has its modules]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// How long a virtual machine may take to boot [default: 3m]
    #[arg(long, env = "RINGWAY_BOOT_TIMEOUT", value_name = "DURATION")]
    pub boot_timeout: Option<Timeout>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy)]
pub struct Mapping {
    pub host_port: Option<NonZeroU16>,
    pub guest_port: NonZeroU16,
    pub protocol: Protocol,
}

fn parse_port(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().map_err(|_| "a port is a number from 1 to 65535")
}

fn parse_mapping(text: &str) -> Result<Mapping, &'static str> {
    let (text, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
    let protocol = protocol.parse()?;
    let (host_port, guest_port) =
        text.split_once(':').map_or((None, text), |(host, guest)| (Some(host), guest));
    Ok(Mapping {
        host_port: host_port.map(parse_port).transpose()?,
        guest_port: parse_port(guest_port)?,
        protocol,
    })
}

fn parse_mebibytes(text: &str) -> Result<NonZeroU32, &'static str> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match &*unit.trim().to_ascii_lowercase() {
        "" | "m" | "mb" | "mib" => Some(1),
        "g" | "gb" | "gib" => Some(1024),
        _ => None,
    };
    let mebibytes = || NonZeroU32::new(number.parse::<u32>().ok()?.checked_mul(factor?)?);
    mebibytes().ok_or("expected a whole number of MiB, or a size such as 512M or 4G")
}

fn parse_variable(text: OsString) -> Result<(OsString, OsString), &'static str> {
    let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'=').map(std::ffi::OsStr::from_bytes);
    let name = parts.next().filter(|name| !name.is_empty()).ok_or("the name is empty")?;
    let value = parts.next().map(OsString::from).or_else(|| std::env::var_os(name));
    Ok((name.into(), value.ok_or("it is not set here, and has no value")?))
}

impl ValueEnum for Runtime {
    /// Without `attach`, which runs no command.
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Auto, Self::Process, Self::Kvm, Self::Qemu]
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        Some(clap::builder::PossibleValue::new(self.name()))
    }
}
