//! Settings with a syntax of their own. Each reads alike from a flag, a variable and the file.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ringway_http::IpNet;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::limits::MAX_CLIENT_TIMEOUT;

const MAX_LABEL_BYTES: usize = 63;
const MAX_NAME_BYTES: usize = 253;
const DNS_PORT: u16 = 53;

/// What follows `<id>-<port>.` in a preview's host name, in lower case.
#[derive(Clone)]
pub struct Domain(pub String);

/// Where visitors reach this machine.
#[derive(Clone, Debug, PartialEq)]
pub struct PublicHost {
    pub host: Host,
    /// Stands for the gateway's own.
    pub port: Option<NonZeroU16>,
}

/// Displayed as in a URL.
#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    Name(String),
    Address(IpAddr),
}

/// A CIDR, or one address.
#[derive(Clone, Copy)]
pub struct Network(pub IpNet);

/// An upstream DNS server.
#[derive(Clone, Copy)]
pub struct Resolver(pub SocketAddr);

#[derive(Clone, Copy)]
pub struct Timeout(pub Duration);

#[derive(Clone, Debug, PartialEq)]
pub enum LogTarget {
    Off,
    StandardError,
    File(PathBuf),
}

/// `text` in lower case and without a last dot, if it is a DNS name and cannot be taken for an address.
fn dns_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let ends_in_number = name.rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit());
    (name.len() <= MAX_NAME_BYTES && name.split('.').all(is_label) && !ends_in_number)
        .then(|| name.to_ascii_lowercase())
}

impl FromStr for Domain {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = dns_name(text).filter(|name| name.len() < MAX_NAME_BYTES - MAX_LABEL_BYTES);
        name.map(Self).ok_or("expected a DNS name such as preview.example.com, with no `*`, scheme or port")
    }
}

impl FromStr for PublicHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let whole = Host::parse(text).map(|host| Self { host, port: None });
        let with_port = || {
            let (host, port) = text.rsplit_once(':')?;
            Some(Self { host: Host::parse(host)?, port: Some(port.parse().ok()?) })
        };
        whole
            .or_else(with_port)
            .ok_or("expected a name or an address that visitors can dial, and perhaps :PORT")
    }
}

impl Host {
    fn parse(text: &str) -> Option<Self> {
        let bracketed = || text.strip_prefix('[')?.strip_suffix(']')?.parse::<Ipv6Addr>().ok();
        match text.parse().ok().or_else(|| bracketed().map(IpAddr::V6)) {
            Some(address) => (!address.is_unspecified()).then_some(Self::Address(address)),
            None => dns_name(text).map(Self::Name),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(formatter),
            Self::Address(IpAddr::V4(address)) => address.fmt(formatter),
            Self::Address(IpAddr::V6(address)) => write!(formatter, "[{address}]"),
        }
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| "expected an address or a CIDR, such as 10.0.0.0/8")
    }
}

impl FromStr for Resolver {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let without_port = || match Host::parse(text)? {
            Host::Address(address) => Some(SocketAddr::new(address, DNS_PORT)),
            Host::Name(_) => None,
        };
        let address = text.parse().ok().or_else(without_port);
        let address = address.filter(|address| address.port() != 0 && !address.ip().is_unspecified());
        address.map(Self).ok_or("expected IP or IP:PORT, such as 192.0.2.53 or [2001:db8::53]:5353")
    }
}

impl FromStr for Timeout {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let allowed = Duration::from_millis(1)..=MAX_CLIENT_TIMEOUT;
        let time = humantime::parse_duration(&text.to_ascii_lowercase()).ok();
        let time = time.filter(|time| allowed.contains(time));
        time.map(Self).ok_or("expected a time with its unit, from 1ms to 24h")
    }
}

impl FromStr for LogTarget {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "" => Err("expected a file, `true` or `false`"),
            "false" | "0" | "no" | "off" => Ok(Self::Off),
            "true" | "1" | "yes" | "on" | "-" => Ok(Self::StandardError),
            _ => Ok(Self::File(text.into())),
        }
    }
}

impl<'de> Deserialize<'de> for LogTarget {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a file, `true` or `false`")]
        enum Given {
            Switch(bool),
            Text(String),
        }
        match Given::deserialize(source)? {
            Given::Switch(true) => Ok(Self::StandardError),
            Given::Switch(false) => Ok(Self::Off),
            Given::Text(text) => text.parse().map_err(D::Error::custom),
        }
    }
}

macro_rules! deserialize_from_text {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                String::deserialize(source)?.parse().map_err(D::Error::custom)
            }
        }
    )*};
}

deserialize_from_text!(Domain, PublicHost, Network, Resolver, Timeout);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_host_may_have_a_port() {
        for (text, host, port) in [
            ("Box.Example.", "box.example", 0),
            ("box.example:8443", "box.example", 8443),
            ("192.0.2.1:80", "192.0.2.1", 80),
            ("2001:db8::1:80", "[2001:db8::1:80]", 0),
            ("[2001:db8::1]", "[2001:db8::1]", 0),
            ("[2001:db8::1]:80", "[2001:db8::1]", 80),
        ] {
            let parsed: PublicHost = text.parse().unwrap();
            assert_eq!((&*parsed.host.to_string(), parsed.port), (host, NonZeroU16::new(port)));
        }
        for text in
            ["", ":80", "a:", "a:0", "a:65536", "http://a", "a/b", "a b", "0.0.0.0", "[::]:1", "1.2.3"]
        {
            assert!(text.parse::<PublicHost>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_resolver_is_an_address_and_perhaps_a_port() {
        for (text, address) in [
            ("192.0.2.1", "192.0.2.1:53"),
            ("192.0.2.1:5353", "192.0.2.1:5353"),
            ("::1", "[::1]:53"),
            ("[::1]", "[::1]:53"),
            ("[::1]:5353", "[::1]:5353"),
        ] {
            assert_eq!(text.parse::<Resolver>().unwrap().0.to_string(), address);
        }
        for text in ["", "dns.example", "192.0.2.1:0", "192.0.2.1:", "0.0.0.0", "[::]:53", "192.0.2.0/24"] {
            assert!(text.parse::<Resolver>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_domain_is_a_name_with_room_for_a_label() {
        assert_eq!("Preview.Example.".parse::<Domain>().unwrap().0, "preview.example");
        for text in ["", ".", "*.a", ".a", "a..b", "a:80", "-a", "192.0.2.1", "é.a", &"abc.".repeat(50)] {
            assert!(text.parse::<Domain>().is_err(), "{text}");
        }
    }
}
