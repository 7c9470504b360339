//! The addresses that no rule opens, and those that only their own rule does.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// Each says what the address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    Closed(&'static str),
    NeedsExactRule(&'static str),
}

/// What an address is to this host, by its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Elsewhere,
    Host,
    Broadcast,
    Unknown,
}

const fn v4(octets: [u8; 4], prefix: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::from_octets(octets), prefix))
}

const fn v6(segments: [u16; 8], prefix: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_segments(segments), prefix))
}

pub const LOOPBACK: Guard = Guard::Closed("a loopback address");
const UNSPECIFIED: Guard = Guard::Closed("an unspecified address");
const MULTICAST: Guard = Guard::Closed("a multicast address");
const BROADCAST: Guard = Guard::Closed("a broadcast address");
const DISGUISED: Guard = Guard::Closed("an IPv6 spelling of a guarded IPv4 address");
const LINK_LOCAL: Guard = Guard::NeedsExactRule("a link-local address");
const METADATA: Guard = Guard::NeedsExactRule("a cloud's metadata address");

const GUARDED: [(IpNet, Guard); 19] = [
    (v4([127, 0, 0, 0], 8), LOOPBACK),
    (v6([0, 0, 0, 0, 0, 0, 0, 1], 128), LOOPBACK),
    (v4([0, 0, 0, 0], 8), UNSPECIFIED),
    (v6([0; 8], 128), UNSPECIFIED),
    (v6([0; 8], 96), Guard::Closed("an IPv4-compatible address")),
    (v4([224, 0, 0, 0], 4), MULTICAST),
    (v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8), MULTICAST),
    (v4([255; 4], 32), BROADCAST),
    (v4([169, 254, 0, 0], 16), LINK_LOCAL),
    (v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10), LINK_LOCAL),
    // Alibaba, Azure and Oracle.
    (v4([100, 100, 100, 200], 32), METADATA),
    (v4([168, 63, 129, 16], 32), METADATA),
    (v4([192, 0, 0, 192], 32), METADATA),
    // Amazon's instances and pods, Google, Oracle, Akamai and Scaleway.
    (v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254], 128), METADATA),
    (v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23], 128), METADATA),
    (v6([0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254], 128), METADATA),
    (v6([0xfd00, 0xc1, 0, 0, 0, 0, 0xa9fe, 0xa9fe], 128), METADATA),
    (v6([0xfd00, 0xa9fe, 0xa9fe, 0, 0, 0, 0, 1], 128), METADATA),
    (v6([0xfd00, 0x42, 0, 0, 0, 0, 0, 0x42], 128), METADATA),
];

pub fn is_single(net: IpNet) -> bool {
    net.prefix_len() == net.max_prefix_len()
}

/// The IPv4 address that a translator or a tunnel would deliver this one to.
pub fn embedded(address: IpAddr) -> Option<IpAddr> {
    let IpAddr::V6(address) = address else { return None };
    let (high, low) = match address.segments() {
        // NAT64 (RFC 6052, RFC 8215), and SIIT (RFC 2765).
        [0x64, 0xff9b, 0 | 1, .., high, low] | [0, 0, 0, 0, 0xffff, 0, high, low] => (high, low),
        // 6to4 (RFC 3056).
        [0x2002, high, low, ..] => (high, low),
        // Teredo (RFC 4380).
        [0x2001, 0, .., high, low] => (!high, !low),
        // ISATAP (RFC 5214).
        [.., 0 | 0x200, 0x5efe, high, low] => (high, low),
        _ => return None,
    };
    Some(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into())
}

/// The guard that covers all of `net`, on any host.
pub fn fixed_guard(net: IpNet) -> Option<Guard> {
    let listed = |net: IpNet| GUARDED.iter().find(|(range, _)| range.contains(&net)).map(|(_, guard)| *guard);
    let inner = embedded(net.addr()).filter(|_| is_single(net));
    inner.and_then(|inner| listed(inner.into())).map(|_| DISGUISED).or_else(|| listed(net))
}

/// The guard of a canonical address, at a port that Ringway itself may be listening on.
pub fn guard(address: IpAddr, is_own_port: bool, place: impl Fn(IpAddr) -> Place) -> Option<Guard> {
    let fixed = fixed_guard(address.into());
    if let Some(Guard::Closed(_)) = fixed {
        return fixed;
    }
    if embedded(address).is_some_and(|inner| place(inner) != Place::Elsewhere) {
        return Some(DISGUISED);
    }
    match place(address) {
        Place::Elsewhere => fixed,
        Place::Host if is_own_port => Some(Guard::Closed("one of Ringway's own listeners")),
        Place::Host => Some(Guard::NeedsExactRule("one of the host's own addresses")),
        Place::Broadcast => Some(BROADCAST),
        Place::Unknown => Some(Guard::Closed("an address whose route the kernel would not tell")),
    }
}
