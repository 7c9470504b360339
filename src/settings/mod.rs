//! The daemon's settings: flags, then `RINGWAY_*` variables, then the configuration file, then defaults.

mod caps;
mod choices;
mod client;
mod files;
mod names;
#[cfg(test)]
mod tests;
mod values;
mod variables;

use std::env;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringway_http::IpNet;
use ringway_http::limits::{BODY_TIMEOUT, HEAD_TIMEOUT, IDLE_TIMEOUT};
use ringway_proxy::CapChoices;

pub use self::choices::{Choices, EgressChoices};
pub use self::client::{ApiAddress, ClientSettings};
pub use self::files::read_key;
pub use self::values::{Host, LogTarget, PublicHost, Timeout};
pub use self::variables::{blame_variable, tidy_variables};
use crate::error::{Error, Result};
use crate::limits::{DEFAULT_BOOT_TIMEOUT, DEFAULT_MAX_FORWARDS};
use crate::limits::{DEFAULT_DRAIN_TIMEOUT, DEFAULT_UPGRADE_GRACE, DEFAULT_UPGRADE_TIMEOUT};
use crate::sandbox::MachineSettings;

pub const DEFAULT_API_PORT: u16 = 7700;
pub const DEFAULT_GATEWAY_PORT: u16 = 28888;

#[derive(Debug)]
pub struct Settings {
    pub api: SocketAddr,
    pub api_key_file: Option<PathBuf>,
    pub gateway: GatewaySettings,
    pub state_dir: PathBuf,
    pub cores: Option<NonZeroUsize>,
    pub max_forwards: usize,
    pub caps: CapChoices,
    pub egress: EgressSettings,
    pub machines: MachineSettings,
    pub drain_timeout: Duration,
    pub upgrade_grace: Duration,
    pub upgrade_timeout: Duration,
    pub mock: bool,
    /// What no sandbox may see.
    pub hidden: Vec<PathBuf>,
}

#[derive(Debug)]
pub struct EgressSettings {
    pub rules_dir: Option<PathBuf>,
    /// `None` is the system's.
    pub dns: Option<SocketAddr>,
}

#[derive(Debug)]
pub struct GatewaySettings {
    /// `None` is the default port on loopback or, if that is taken, any.
    pub address: Option<SocketAddr>,
    pub tls: Option<TlsSettings>,
    pub domain: String,
    pub public_host: Option<PublicHost>,
    pub trusted_proxies: Vec<IpNet>,
    pub access_log: LogTarget,
    pub head_timeout: Duration,
    pub idle_timeout: Duration,
    pub body_timeout: Duration,
}

#[derive(Debug)]
pub struct TlsSettings {
    pub address: SocketAddr,
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Default for GatewaySettings {
    fn default() -> Self {
        Self {
            address: None,
            tls: None,
            domain: "localhost".into(),
            public_host: None,
            trusted_proxies: Vec::new(),
            access_log: LogTarget::Off,
            head_timeout: HEAD_TIMEOUT,
            idle_timeout: IDLE_TIMEOUT,
            body_timeout: BODY_TIMEOUT,
        }
    }
}

impl EgressSettings {
    pub fn private_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.rules_dir.as_deref().into_iter().flat_map(rule_paths)
    }
}

impl TlsSettings {
    fn resolve(
        address: Option<SocketAddr>,
        cert: Option<PathBuf>,
        key: Option<PathBuf>,
    ) -> Result<Option<Self>> {
        let missing = match (address, cert, key) {
            (Some(address), Some(cert), Some(key)) => return Ok(Some(Self { address, cert, key })),
            (None, None, None) => return Ok(None),
            (None, ..) => "--gateway-tls",
            (_, None, _) => "--tls-cert",
            (.., None) => "--tls-key",
        };
        Err(Error::invalid(
            format!("the TLS gateway lacks `{missing}`"),
            "Give all of `--gateway-tls`, `--tls-cert` and `--tls-key`, or none.",
        ))
    }
}

impl Settings {
    pub fn resolve(given: Choices, config: Option<&Path>) -> Result<Self> {
        variables::warn_of_strangers();
        let file = Choices::read(config)?;
        let hidden = [&given, &file].into_iter().flat_map(Choices::private_paths).chain(default_state_dir());
        let (hidden, usual) = (hidden.chain(config.map(PathBuf::from)).collect(), GatewaySettings::default());
        let caps = caps::resolve(&given, &file);
        let trusted_proxies = given.trusted_proxies.or(file.trusted_proxies).unwrap_or_default();
        let gateway = GatewaySettings {
            address: given.gateway.or(file.gateway),
            tls: TlsSettings::resolve(
                given.gateway_tls.or(file.gateway_tls),
                given.tls_cert.or(file.tls_cert),
                given.tls_key.or(file.tls_key),
            )?,
            domain: given.domain.or(file.domain).map_or(usual.domain, |domain| domain.0),
            public_host: given.public_host.or(file.public_host),
            trusted_proxies: trusted_proxies.iter().map(|network| network.0).collect(),
            access_log: given.access_log.or(file.access_log).unwrap_or(usual.access_log),
            head_timeout: given.head_timeout.or(file.head_timeout).map_or(usual.head_timeout, |time| time.0),
            idle_timeout: given.idle_timeout.or(file.idle_timeout).map_or(usual.idle_timeout, |time| time.0),
            body_timeout: given.body_timeout.or(file.body_timeout).map_or(usual.body_timeout, |time| time.0),
        };
        let settings = Self {
            hidden,
            api: given.api.or(file.api).unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_API_PORT).into()),
            api_key_file: given.api_key_file.or(file.api_key_file),
            gateway,
            state_dir: given.state_dir.or(file.state_dir).or_else(default_state_dir).ok_or_else(|| {
                Error::invalid(
                    "there is no home folder to keep the state in",
                    "Name a folder with `--state-dir`.",
                )
            })?,
            cores: given.cores.or(file.cores),
            max_forwards: given.max_forwards.or(file.max_forwards).unwrap_or(DEFAULT_MAX_FORWARDS),
            caps,
            egress: EgressSettings {
                rules_dir: given.rules_dir.or(file.rules_dir),
                dns: given.dns.or(file.dns).map(|resolver| resolver.0),
            },
            machines: machines(given.kernel.or(file.kernel), given.boot_timeout.or(file.boot_timeout)),
            drain_timeout: given
                .drain_timeout
                .or(file.drain_timeout)
                .map_or(DEFAULT_DRAIN_TIMEOUT, |it| it.0),
            upgrade_grace: given
                .upgrade_grace
                .or(file.upgrade_grace)
                .map_or(DEFAULT_UPGRADE_GRACE, |it| it.0),
            upgrade_timeout: (given.upgrade_timeout.or(file.upgrade_timeout))
                .map_or(DEFAULT_UPGRADE_TIMEOUT, |it| it.0),
            mock: given.mock.or(file.mock).unwrap_or(false),
        };
        if !settings.api.ip().to_canonical().is_loopback() && settings.api_key_file.is_none() {
            return Err(Error::invalid(
                format!(
                    "the API starts programs, and {} would open it to the network with no key",
                    settings.api
                ),
                "Add `--api-key-file FILE`, or listen on 127.0.0.1.",
            ));
        }
        Ok(settings)
    }
}

/// What a daemon started from this environment would hide, for `run` to hide as well.
pub fn hidden_by_environment() -> Result<Vec<PathBuf>> {
    let config = path_in("RINGWAY_CONFIG");
    let file = Choices::read(config.as_deref())?;
    let variables = Choices {
        state_dir: path_in("RINGWAY_STATE_DIR"),
        api_key_file: path_in("RINGWAY_API_KEY_FILE"),
        tls_key: path_in("RINGWAY_TLS_KEY"),
        rules_dir: path_in("RINGWAY_RULES_DIR"),
        access_log: env::var("RINGWAY_ACCESS_LOG").ok().and_then(|target| target.parse().ok()),
        ..Choices::default()
    };
    Ok(file
        .private_paths()
        .chain(variables.private_paths())
        .chain(default_state_dir())
        .chain(config)
        .collect())
}

fn machines(kernel: Option<PathBuf>, boot_timeout: Option<Timeout>) -> MachineSettings {
    MachineSettings { kernel, boot_timeout: boot_timeout.map_or(DEFAULT_BOOT_TIMEOUT, |time| time.0) }
}

/// How a daemon started from this environment would boot machines, for the other commands to do likewise.
pub fn machines_by_environment(boot_timeout: Option<Timeout>) -> Result<MachineSettings> {
    let file = Choices::read(path_in("RINGWAY_CONFIG").as_deref())?;
    Ok(machines(path_in("RINGWAY_KERNEL").or(file.kernel), boot_timeout.or(file.boot_timeout)))
}

/// The rule files and the resolver of a daemon started from this environment, unless `given` names others.
pub fn egress_by_environment(given: EgressChoices) -> Result<EgressSettings> {
    let file = Choices::read(path_in("RINGWAY_CONFIG").as_deref())?;
    let dns = given.dns.or(file.dns).map(|resolver| resolver.0);
    Ok(EgressSettings { rules_dir: given.rules_dir.or(file.rules_dir), dns })
}

/// The port of the API on this machine's loopback, as far as this environment tells.
pub fn api_port_by_environment() -> Result<u16> {
    let file = Choices::read(path_in("RINGWAY_CONFIG").as_deref())?;
    let given = env::var("RINGWAY_API").ok().and_then(|text| text.parse::<ApiAddress>().ok()?.local_port());
    Ok(given.or(file.api.map(|address| address.port())).unwrap_or(DEFAULT_API_PORT))
}

/// The rule files are named as well as their folder, since each may be a link that leads out of it.
fn rule_paths(folder: &Path) -> [PathBuf; 3] {
    [folder.into(), folder.join("deny.always"), folder.join("allow.always")]
}

fn path_in(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from)
}

fn default_state_dir() -> Option<PathBuf> {
    let chosen = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(chosen.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("ringway"))
}
