//! The gateway's addresses as they are given out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

use crate::sandbox::Id;
use crate::settings::{GatewaySettings, Host};

pub struct Public {
    domain: String,
    host: Host,
    port: u16,
    tls_port: Option<u16>,
}

impl Public {
    pub(super) fn new(settings: &GatewaySettings, plain: SocketAddr, tls: Option<SocketAddr>) -> Self {
        let named = settings.public_host.as_ref();
        Self {
            domain: settings.domain.clone(),
            host: named.map_or(Host::Address(plain.ip().to_canonical()), |named| named.host.clone()),
            port: named.and_then(|named| named.port).map_or(plain.port(), NonZeroU16::get),
            tls_port: tls.as_ref().map(SocketAddr::port),
        }
    }

    /// `host:port` of the gateway, for a caller who has reached this machine at the address `reached`.
    pub fn gateway(&self, reached: IpAddr) -> String {
        self.authority(reached, self.port)
    }

    /// The same for another port of the gateway's host.
    pub fn authority(&self, reached: IpAddr, port: u16) -> String {
        let host = match (&self.host, reached.to_canonical()) {
            // Nobody can dial a wildcard.
            (Host::Address(bound), reached) if bound.is_unspecified() => &Host::Address(match bound {
                _ if bound.is_ipv4() == reached.is_ipv4() => reached,
                IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
                IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
            }),
            (host, _) => host,
        };
        format!("{host}:{port}")
    }

    /// Where a browser finds a guest's port.
    pub fn url(&self, id: &Id, guest_port: NonZeroU16) -> String {
        let (scheme, port, usual) =
            self.tls_port.map_or(("http", self.port, 80), |port| ("https", port, 443));
        let port = if port == usual { String::new() } else { format!(":{port}") };
        format!("{scheme}://{id}-{guest_port}.{}{port}/", self.domain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn public(plain: &str, tls: Option<&str>, named: Option<&str>) -> Public {
        let public_host = named.map(|named| named.parse().unwrap());
        let settings = GatewaySettings { public_host, ..GatewaySettings::default() };
        Public::new(&settings, plain.parse().unwrap(), tls.map(|tls| tls.parse().unwrap()))
    }

    #[test]
    fn an_endpoint_is_one_that_its_caller_can_dial() {
        for (bound, named, reached, gateway, other) in [
            ("127.0.0.2:1", None, "127.0.0.1", "127.0.0.2:1", "127.0.0.2:9"),
            ("[::1]:1", None, "127.0.0.1", "[::1]:1", "[::1]:9"),
            ("0.0.0.0:1", None, "192.0.2.1", "192.0.2.1:1", "192.0.2.1:9"),
            ("0.0.0.0:1", None, "::ffff:192.0.2.1", "192.0.2.1:1", "192.0.2.1:9"),
            ("0.0.0.0:1", None, "::1", "127.0.0.1:1", "127.0.0.1:9"),
            ("[::]:1", None, "2001:db8::1", "[2001:db8::1]:1", "[2001:db8::1]:9"),
            ("[::]:1", None, "127.0.0.1", "[::1]:1", "[::1]:9"),
            ("0.0.0.0:1", Some("a.test"), "127.0.0.1", "a.test:1", "a.test:9"),
            ("0.0.0.0:1", Some("a.test:80"), "127.0.0.1", "a.test:80", "a.test:9"),
        ] {
            let (public, reached) = (public(bound, None, named), reached.parse().unwrap());
            assert_eq!([public.gateway(reached), public.authority(reached, 9)], [gateway, other]);
        }
    }

    #[test]
    fn a_url_prefers_tls_and_omits_its_schemes_port() {
        for (plain, tls, named, url) in [
            ("127.0.0.1:443", None, None, "http://web-1.localhost:443/"),
            ("127.0.0.1:80", None, None, "http://web-1.localhost/"),
            ("127.0.0.1:1", None, Some("a.test:80"), "http://web-1.localhost/"),
            ("127.0.0.1:1", Some("127.0.0.1:80"), None, "https://web-1.localhost:80/"),
            ("127.0.0.1:1", Some("127.0.0.1:443"), Some("a.test:2"), "https://web-1.localhost/"),
        ] {
            assert_eq!(public(plain, tls, named).url(&"web".parse().unwrap(), NonZeroU16::MIN), url);
        }
    }
}
