//! The guest's address in each family, and the route that leads everything unknown into loopback.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::loopback;
use crate::netlink::{Netlink, attributes};

/// Where the agent's transparent sockets are bound. IANA has not assigned it, and it is no ephemeral port.
const AGENT_PORT: u16 = 4;

/// The hop limit of our routes, by which the table knows a packet that took one.
pub(super) const ROUTE_HOPS: u8 = 99;

/// From `linux/rtnetlink.h`.
const RTAX_HOPLIMIT: u16 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    V4,
    V6,
}

impl Family {
    /// Its `AF_` number, which is also netfilter's.
    pub fn number(self) -> u8 {
        match self {
            Self::V4 => libc::AF_INET as u8,
            Self::V6 => libc::AF_INET6 as u8,
        }
    }

    /// The source of what the guest sends out. No network routes it: RFC 7335, and a random prefix of RFC 4193.
    pub fn address(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::new(192, 0, 0, 2).into(),
            Self::V6 => Ipv6Addr::new(0xfd3c, 0x9a71, 0x5e08, 0, 0, 0, 0, 2).into(),
        }
    }

    /// Not a loopback address, so no inbound stream can lead there.
    pub fn agent(self) -> SocketAddr {
        SocketAddr::new(self.address(), AGENT_PORT)
    }

    pub fn octets(self) -> Vec<u8> {
        match self.address() {
            IpAddr::V4(address) => address.octets().into(),
            IpAddr::V6(address) => address.octets().into(),
        }
    }

    /// Gives loopback the address and the default route. They may be there already.
    pub fn add(self, routing: &mut Netlink) -> io::Result<()> {
        let flags = libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
        routing.request(libc::RTM_NEWADDR, flags, &self.address_message(), |_| {})?;
        routing.request(libc::RTM_NEWROUTE, flags, &self.route_message(), |_| {})
    }

    /// Takes away whichever of them is there.
    pub fn remove(self, routing: &mut Netlink) {
        let _ = routing.request(libc::RTM_DELROUTE, libc::NLM_F_ACK, &self.route_message(), |_| {});
        let _ = routing.request(libc::RTM_DELADDR, libc::NLM_F_ACK, &self.address_message(), |_| {});
    }

    fn address_message(self) -> Vec<u8> {
        let (octets, flags) = (self.octets(), (libc::IFA_F_NODAD | libc::IFA_F_NOPREFIXROUTE).to_ne_bytes());
        // `struct ifaddrmsg`: the family, the prefix's length, flags, the scope, and the interface.
        let header = [self.number(), octets.len() as u8 * 8, 0, libc::RT_SCOPE_UNIVERSE];
        let rest = attributes(&[(libc::IFA_LOCAL, &octets), (libc::IFA_FLAGS, &flags)]);
        [&header[..], &loopback::INDEX.to_ne_bytes(), &rest].concat()
    }

    fn route_message(self) -> Vec<u8> {
        // IPv6 turns any other route over loopback into a refusal. In IPv4 a local one would make every address ours.
        let kind = if self == Self::V4 { libc::RTN_UNICAST } else { libc::RTN_LOCAL };
        // `struct rtmsg`: the family, no prefixes or type of service, the table, its maker, the scope, the type.
        let header =
            [self.number(), 0, 0, 0, libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_UNIVERSE, kind];
        let rest = attributes(&[
            (libc::RTA_OIF, &loopback::INDEX.to_ne_bytes()),
            (libc::RTA_PREFSRC, &self.octets()),
            // Any route of a real network card wins.
            (libc::RTA_PRIORITY, &u32::MAX.to_ne_bytes()),
            (libc::RTA_METRICS, &attributes(&[(RTAX_HOPLIMIT, &u32::from(ROUTE_HOPS).to_ne_bytes())])),
        ]);
        [&header[..], &[0; 4], &rest].concat()
    }
}
