//! Where a client finds the daemon, from the same flags, variables and file as the daemon's own settings.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{Choices, DEFAULT_API_PORT, Host, PublicHost, read_key};
use crate::error::Result;
use crate::secret::Secret;

pub struct ClientSettings {
    pub api: ApiAddress,
    pub key: Option<Secret>,
}

/// Displayed as `HOST:PORT`.
#[derive(Clone)]
pub struct ApiAddress {
    host: Host,
    port: u16,
}

impl ClientSettings {
    pub fn resolve(
        api: Option<ApiAddress>,
        key_file: Option<PathBuf>,
        config: Option<&Path>,
    ) -> Result<Self> {
        let file = Choices::read(config)?;
        let usual = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_API_PORT));
        Ok(Self {
            api: api.unwrap_or_else(|| file.api.unwrap_or(usual).into()),
            key: key_file.or(file.api_key_file).as_deref().map(read_key).transpose()?,
        })
    }
}

impl ApiAddress {
    /// Its port, if it may be on this machine's loopback.
    pub(super) fn local_port(&self) -> Option<u16> {
        match &self.host {
            Host::Address(address) => address.is_loopback(),
            Host::Name(name) => name == "localhost",
        }
        .then_some(self.port)
    }
}

/// A daemon that listens everywhere is called on loopback.
impl From<SocketAddr> for ApiAddress {
    fn from(address: SocketAddr) -> Self {
        let host = match address.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            host => host,
        };
        Self { host: Host::Address(host), port: address.port() }
    }
}

impl FromStr for ApiAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.strip_prefix("http://").map_or(text, |rest| rest.trim_end_matches('/'));
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address.into());
        }
        let PublicHost { host, port } =
            text.parse().map_err(|_| "expected HOST:PORT, such as 127.0.0.1:7700")?;
        Ok(Self { host, port: port.map_or(DEFAULT_API_PORT, Into::into) })
    }
}

impl fmt::Display for ApiAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_be_a_name_a_url_or_the_daemons_own_setting() {
        for (text, address) in [
            ("0.0.0.0:1", "127.0.0.1:1"),
            ("[::]:1", "[::1]:1"),
            ("[::ffff:127.0.0.1]:1", "127.0.0.1:1"),
            ("http://Box.Example:1/", "box.example:1"),
            ("localhost", "localhost:7700"),
        ] {
            assert_eq!(text.parse::<ApiAddress>().unwrap().to_string(), address);
        }
        for text in ["", "https://a:1", "a:1/v1", "a:0", "a b:1"] {
            assert!(text.parse::<ApiAddress>().is_err(), "{text}");
        }
    }
}
