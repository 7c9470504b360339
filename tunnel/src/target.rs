//! What a stream leads to, and how its authority spells that.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

const LOOPBACK: &str = "localhost";
const UDP: &str = "udp.ringway.invalid";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// A TCP port on the peer's loopback: an app's, or a host port.
    Loopback(u16),
    /// A UDP port on the guest's loopback.
    LoopbackUdp(u16),
    Tcp(SocketAddr),
    Udp(SocketAddr),
}

impl Target {
    /// Port 0 is no target, and an address has no scope.
    pub fn parse(authority: &str) -> Option<Self> {
        let (host, port) = authority.rsplit_once(':')?;
        let port = port.parse().ok().filter(|&port| port > 0)?;
        Some(match (host, host.strip_suffix(UDP)) {
            (LOOPBACK, _) => Self::Loopback(port),
            (UDP, _) => Self::LoopbackUdp(port),
            (_, Some(label)) => Self::Udp(SocketAddr::new(from_hex(label.strip_suffix('.')?)?, port)),
            (_, None) => Self::Tcp(SocketAddr::new(from_literal(host)?, port)),
        })
    }

    pub fn port(self) -> u16 {
        match self {
            Self::Loopback(port) | Self::LoopbackUdp(port) => port,
            Self::Tcp(address) | Self::Udp(address) => address.port(),
        }
    }

    /// Whether the host's resolver answers it, whatever its address.
    pub fn is_dns(self) -> bool {
        matches!(self, Self::Tcp(_) | Self::Udp(_)) && self.port() == 53
    }
}

fn from_hex(digits: &str) -> Option<IpAddr> {
    let number = u128::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))?;
    match digits.len() {
        8 => Some(Ipv4Addr::from_bits(number as u32).into()),
        32 => Some(Ipv6Addr::from_bits(number).into()),
        _ => None,
    }
}

fn from_literal(host: &str) -> Option<IpAddr> {
    match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse().ok().map(IpAddr::V6),
        None => host.parse().ok().map(IpAddr::V4),
    }
}

impl Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Loopback(_) => out.write_str(LOOPBACK),
            Self::LoopbackUdp(_) => out.write_str(UDP),
            Self::Tcp(SocketAddr::V4(address)) => write!(out, "{}", address.ip()),
            Self::Tcp(SocketAddr::V6(address)) => write!(out, "[{}]", address.ip()),
            Self::Udp(SocketAddr::V4(address)) => write!(out, "{:08x}.{UDP}", address.ip().to_bits()),
            Self::Udp(SocketAddr::V6(address)) => write!(out, "{:032x}.{UDP}", address.ip().to_bits()),
        }?;
        write!(out, ":{}", self.port())
    }
}

/// How a request is answered.
pub mod status {
    pub const OK: u16 = 200;
    pub const FORBIDDEN: u16 = 403;
    /// The sandbox, or the host, has as many as it may.
    pub const TOO_MANY: u16 = 429;
    /// Nothing listens there.
    pub const BAD_GATEWAY: u16 = 502;
    /// There is no route, or no answer.
    pub const UNREACHABLE: u16 = 504;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Agents outlive proxies, so these must be understood for ever.
    #[test]
    fn each_target_keeps_its_spelling() {
        let (v4, v6) = ("192.0.2.1:443".parse().unwrap(), "[2001:db8::1]:53".parse().unwrap());
        for (authority, target) in [
            ("localhost:80", Target::Loopback(80)),
            ("udp.ringway.invalid:65535", Target::LoopbackUdp(65535)),
            ("192.0.2.1:443", Target::Tcp(v4)),
            ("[2001:db8::1]:53", Target::Tcp(v6)),
            ("c0000201.udp.ringway.invalid:443", Target::Udp(v4)),
            ("20010db8000000000000000000000001.udp.ringway.invalid:53", Target::Udp(v6)),
        ] {
            assert_eq!((target.to_string().as_str(), Target::parse(authority)), (authority, Some(target)));
        }
    }

    #[test]
    fn nothing_else_is_a_target() {
        for authority in [
            "localhost",
            "localhost:0",
            "localhost:65536",
            "example.test:80",
            "0x7f.1:80",
            "0177.0.0.1:80",
            "::1:80",
            "[fe80::1%1]:80",
            "[192.0.2.1]:80",
            "+c000020.udp.ringway.invalid:1",
            "c00002.udp.ringway.invalid:1",
            "c0000201udp.ringway.invalid:1",
            "control.ringway.invalid:1",
        ] {
            assert_eq!(Target::parse(authority), None, "{authority}");
        }
    }
}
