//! What one source says. The same fields are the flags, the variables and the file's keys.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::BoolishValueParser;
use serde::Deserialize;

use super::caps::Size;
use super::files::read_config;
use super::rule_paths;
use super::values::{Domain, LogTarget, Network, PublicHost, Resolver, Timeout};
use crate::error::Result;

#[derive(Args, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Choices {
    /// Where the REST API and /metrics listen. Off loopback it needs --api-key-file [default: 127.0.0.1:7700]
    #[arg(long, env = "RINGWAY_API", value_name = "IP:PORT")]
    pub(super) api: Option<SocketAddr>,
    /// A file with the key that every call must carry [default: none; local callers need no key]
    #[arg(long, env = "RINGWAY_API_KEY_FILE", value_name = "FILE")]
    pub(super) api_key_file: Option<PathBuf>,
    /// Where previews are served, by HTTP/1.1 and cleartext HTTP/2 [default: 127.0.0.1:28888, or any free port]
    #[arg(long, env = "RINGWAY_GATEWAY", value_name = "IP:PORT")]
    pub(super) gateway: Option<SocketAddr>,
    /// Where previews are also served over TLS. Needs --tls-cert and --tls-key
    #[arg(long, env = "RINGWAY_GATEWAY_TLS", value_name = "IP:PORT")]
    pub(super) gateway_tls: Option<SocketAddr>,
    /// The certificate chain, in PEM. It is read again when it changes
    #[arg(long, env = "RINGWAY_TLS_CERT", value_name = "FILE")]
    pub(super) tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "RINGWAY_TLS_KEY", value_name = "FILE")]
    pub(super) tls_key: Option<PathBuf>,
    /// Previews are named <id>-<port>.DOMAIN [default: localhost]
    #[arg(long, env = "RINGWAY_DOMAIN")]
    pub(super) domain: Option<Domain>,
    /// The host in the endpoints that the API returns [default: the gateway's address]
    #[arg(long, env = "RINGWAY_PUBLIC_HOST", value_name = "HOST[:PORT]")]
    pub(super) public_host: Option<PublicHost>,
    /// Clients whose X-Forwarded-* headers are believed [default: none]
    #[arg(long, env = "RINGWAY_TRUSTED_PROXIES", value_name = "CIDR,...", value_delimiter = ',')]
    pub(super) trusted_proxies: Option<Vec<Network>>,
    /// Write a line of JSON for each preview request, to FILE or else to standard error
    #[arg(long, env = "RINGWAY_ACCESS_LOG", value_name = "FILE")]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    pub(super) access_log: Option<LogTarget>,
    /// How long a preview's client may take to send a request's head [default: 10s]
    #[arg(long, env = "RINGWAY_HEAD_TIMEOUT", value_name = "DURATION")]
    pub(super) head_timeout: Option<Timeout>,
    /// How long a preview's connection may be idle between requests [default: 75s]
    #[arg(long, env = "RINGWAY_IDLE_TIMEOUT", value_name = "DURATION")]
    pub(super) idle_timeout: Option<Timeout>,
    /// How long a preview's client may pause within a request's body, until the app begins to answer [default: 5m]
    #[arg(long, env = "RINGWAY_BODY_TIMEOUT", value_name = "DURATION")]
    pub(super) body_timeout: Option<Timeout>,
    /// The private folder for sockets, logs and the generated key [default: $XDG_STATE_HOME/ringway]
    #[arg(long, env = "RINGWAY_STATE_DIR", value_name = "DIR")]
    pub(super) state_dir: Option<PathBuf>,
    /// Data-plane threads [default: one for each allowed CPU]
    #[arg(long, env = "RINGWAY_CORES", value_name = "N")]
    pub(super) cores: Option<NonZeroUsize>,
    /// The most forwards that one sandbox may have [default: 16]
    #[arg(long, env = "RINGWAY_MAX_FORWARDS", value_name = "N")]
    pub(super) max_forwards: Option<usize>,
    /// The most connections and UDP sessions in all [default: nine tenths of the descriptors]
    #[arg(long, env = "RINGWAY_MAX_CONNECTIONS", value_name = "N")]
    pub(super) max_connections: Option<NonZeroUsize>,
    /// The most connections, requests under way and UDP sessions of one sandbox [default: 32768]
    #[arg(long, env = "RINGWAY_MAX_SANDBOX_CONNECTIONS", value_name = "N")]
    pub(super) max_sandbox_connections: Option<NonZeroUsize>,
    /// The most HTTP connections from one address, but for localhost and trusted proxies [default: half of all]
    #[arg(long, env = "RINGWAY_MAX_CLIENT_CONNECTIONS", value_name = "N")]
    pub(super) max_client_connections: Option<NonZeroUsize>,
    /// The most HTTP/2 streams in all [default: 65536]
    #[arg(long, env = "RINGWAY_MAX_STREAMS", value_name = "N")]
    pub(super) max_streams: Option<NonZeroUsize>,
    /// The bytes that may wait for slow peers in all, before Ringway pushes back [default: 2GiB]
    #[arg(long, env = "RINGWAY_MAX_BUFFER", value_name = "SIZE")]
    pub(super) max_buffer: Option<Size>,
    /// The same for one sandbox. Its windows may grow by an eighth of this [default: 512MiB]
    #[arg(long, env = "RINGWAY_MAX_SANDBOX_BUFFER", value_name = "SIZE")]
    pub(super) max_sandbox_buffer: Option<Size>,
    /// The folder with deny.always and allow.always, which outrank every sandbox's policy [default: none]
    #[arg(long, env = "RINGWAY_RULES_DIR", value_name = "DIR")]
    pub(super) rules_dir: Option<PathBuf>,
    /// The resolver that is asked for the names that sandboxes may reach [default: the system's]
    #[arg(long, env = "RINGWAY_DNS", value_name = "IP[:PORT]")]
    pub(super) dns: Option<Resolver>,
    /// The kernel of virtual machines, a bzImage [default: the newest in /boot that has its modules]
    #[arg(long, env = "RINGWAY_KERNEL", value_name = "FILE")]
    pub(super) kernel: Option<PathBuf>,
    /// How long a virtual machine may take to boot [default: 3m]
    #[arg(long, env = "RINGWAY_BOOT_TIMEOUT", value_name = "DURATION")]
    pub(super) boot_timeout: Option<Timeout>,
    /// How long open connections may take to finish when the daemon stops [default: 7s]
    #[arg(long, env = "RINGWAY_DRAIN_TIMEOUT", value_name = "DURATION")]
    pub(super) drain_timeout: Option<Timeout>,
    /// How long they may take in an upgrade, while new clients wait [default: 1s]
    #[arg(long, env = "RINGWAY_UPGRADE_GRACE", value_name = "DURATION")]
    pub(super) upgrade_grace: Option<Timeout>,
    /// How long an upgrade's new binary may take to start [default: 30s]
    #[arg(long, env = "RINGWAY_UPGRADE_TIMEOUT", value_name = "DURATION")]
    pub(super) upgrade_timeout: Option<Timeout>,
    /// Keep sandboxes as records only. Whatever needs a guest answers 501
    #[arg(long, env = "RINGWAY_MOCK", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    pub(super) mock: Option<bool>,
}

/// The two of those that `run` takes as well.
#[derive(Args)]
pub struct EgressChoices {
    /// The folder with deny.always and allow.always, which outrank --allow [default: none]
    #[arg(long, env = "RINGWAY_RULES_DIR", value_name = "DIR")]
    pub(super) rules_dir: Option<PathBuf>,
    /// The resolver that is asked for the names that the command may reach [default: the system's]
    #[arg(long, env = "RINGWAY_DNS", value_name = "IP[:PORT]")]
    pub(super) dns: Option<Resolver>,
}

impl Choices {
    pub(super) fn read(config: Option<&Path>) -> Result<Self> {
        let Some(path) = config else { return Ok(Self::default()) };
        let mut choices: Self = read_config(path)?;
        let Self { api_key_file, state_dir, tls_cert, tls_key, kernel, rules_dir, access_log, .. } =
            &mut choices;
        let log = if let Some(LogTarget::File(log)) = access_log { Some(log) } else { None };
        for named in
            [api_key_file, state_dir, tls_cert, tls_key, kernel, rules_dir].into_iter().flatten().chain(log)
        {
            // No shell has seen the file.
            let in_home =
                named.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
            *named = in_home.unwrap_or_else(|| path.parent().unwrap_or(path).join(&named));
        }
        Ok(choices)
    }

    pub(super) fn private_paths(&self) -> impl Iterator<Item = PathBuf> {
        let log = if let Some(LogTarget::File(log)) = &self.access_log { Some(log) } else { None };
        let named = [&self.state_dir, &self.api_key_file, &self.tls_key].into_iter().flatten().chain(log);
        named.cloned().chain(self.rules_dir.as_deref().into_iter().flat_map(rule_paths))
    }
}
