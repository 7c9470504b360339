//! The IP packets that the agent reads and makes. A flow runs from the app to the address that it named.

use std::net::{IpAddr, SocketAddr};

use etherparse::icmpv4::DestUnreachableHeader as Code4;
use etherparse::icmpv6::DestUnreachableCode as Code6;
use etherparse::{
    Icmpv4Type, Icmpv6Type, IpHeaders, Ipv6Header, LaxPacketHeaders, NetHeaders, PacketBuilder,
    PacketBuilderStep, TcpHeader,
};
use ringway_relay::Flow;

use super::family::ROUTE_HOPS;

const HOPS: u8 = 64;

/// Loopback's, which the very largest IPv6 datagrams exceed.
const MTU: usize = 65_536;

/// A connection's first packet, less any data: after the handshake a Fast Open client sends that again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Syn {
    pub flow: Flow,
    header: TcpHeader,
}

impl Syn {
    /// `packet` may be cut short after its headers. Its checksum is not looked at, as loopback leaves it unfinished.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let headers = LaxPacketHeaders::from_ip(packet).ok()?;
        let (from, to): (IpAddr, IpAddr) = match headers.net? {
            NetHeaders::Ipv4(ip, _) => (ip.source.into(), ip.destination.into()),
            NetHeaders::Ipv6(ip, _) => (ip.source.into(), ip.destination.into()),
            NetHeaders::Arp(_) => return None,
        };
        let header = headers.transport?.tcp().filter(|tcp| tcp.syn && !tcp.ack)?;
        let flow = Flow { from: (from, header.source_port).into(), to: (to, header.destination_port).into() };
        Some(Self { flow, header })
    }

    /// Tells a repeated SYN from a new connection between the same ports.
    pub fn sequence(&self) -> u32 {
        self.header.sequence_number
    }

    /// It has the routes' hop limit, by which the table knows it for outbound whatever its source.
    pub fn again(&self) -> Option<Vec<u8>> {
        let mut packet = Vec::new();
        ip_with(ROUTE_HOPS, self.flow.from, self.flow.to)?
            .tcp_header(self.header.clone())
            .write(&mut packet, &[])
            .ok()?;
        Some(packet)
    }

    /// Makes the app's `connect` fail with `ECONNREFUSED`.
    pub fn reset(&self) -> Option<Vec<u8>> {
        let (Flow { from, to }, mut packet) = (self.flow, Vec::new());
        let reset =
            ip(to, from)?.tcp(to.port(), from.port(), 0, 0).rst().ack(self.sequence().wrapping_add(1));
        reset.write(&mut packet, &[]).ok()?;
        Some(packet)
    }

    /// Makes it fail with `EHOSTUNREACH`.
    pub fn unreachable(&self) -> Option<Vec<u8>> {
        complaint(self.flow, Code4::Host, Code6::Address, &self.again()?)
    }
}

/// A reply to the app. `None` if it is too large for its family.
pub(super) fn reply(flow: Flow, datagram: &[u8]) -> Option<Vec<u8>> {
    udp(flow.to, flow.from, datagram)
}

/// Makes the app's socket, if it is connected, fail with `ECONNREFUSED`.
pub(super) fn port_unreachable(flow: Flow) -> Option<Vec<u8>> {
    complaint(flow, Code4::Port, Code6::Port, &udp(flow.from, flow.to, &[])?)
}

/// Gives `send` the packet, or its two fragments if loopback cannot carry it. Those need a fresh `id`.
pub(super) fn fit(packet: &[u8], id: u32, mut send: impl FnMut(&[u8])) {
    const FIRST_BYTES: u16 = 32 << 10;
    const MORE_FRAGMENTS: u16 = 1;
    if packet.len() <= MTU {
        return send(packet);
    }
    let (header, payload) = packet.split_at(Ipv6Header::LEN);
    let (first, second) = payload.split_at(FIRST_BYTES.into());
    for (place, part) in [(MORE_FRAGMENTS, first), (FIRST_BYTES, second)] {
        // RFC 8200, 4.5: the fragment header takes over the protocol, and counts as payload.
        let mut fragment = [header, &[header[6], 0], &place.to_be_bytes(), &id.to_be_bytes(), part].concat();
        fragment[4..6].copy_from_slice(&(8 + part.len() as u16).to_be_bytes());
        fragment[6] = libc::IPPROTO_FRAGMENT as u8;
        send(&fragment);
    }
}

fn ip(from: SocketAddr, to: SocketAddr) -> Option<PacketBuilderStep<IpHeaders>> {
    ip_with(HOPS, from, to)
}

fn ip_with(hops: u8, from: SocketAddr, to: SocketAddr) -> Option<PacketBuilderStep<IpHeaders>> {
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => Some(PacketBuilder::ipv4(from.octets(), to.octets(), hops)),
        (IpAddr::V6(from), IpAddr::V6(to)) => Some(PacketBuilder::ipv6(from.octets(), to.octets(), hops)),
        _ => None,
    }
}

fn udp(from: SocketAddr, to: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
    let builder = ip(from, to)?.udp(from.port(), to.port());
    let mut packet = Vec::with_capacity(builder.size(datagram.len()));
    builder.write(&mut packet, datagram).ok()?;
    Some(packet)
}

/// An ICMP error about the app's packet `quoted`.
fn complaint(flow: Flow, code4: Code4, code6: Code6, quoted: &[u8]) -> Option<Vec<u8>> {
    let (builder, mut packet) = (ip(flow.to, flow.from)?, Vec::new());
    match flow.to {
        SocketAddr::V4(_) => {
            builder.icmpv4(Icmpv4Type::DestinationUnreachable(code4)).write(&mut packet, quoted)
        }
        SocketAddr::V6(_) => {
            builder.icmpv6(Icmpv6Type::DestinationUnreachable(code6)).write(&mut packet, quoted)
        }
    }
    .ok()?;
    Some(packet)
}

#[cfg(test)]
pub(super) mod tests {
    use etherparse::{PacketHeaders, TcpOptionElement};

    use super::*;

    fn flows() -> [Flow; 2] {
        [("192.0.0.2:40000", "192.0.2.1:443"), ("[fd00::2]:40000", "[2001:db8::1]:443")]
            .map(|(from, to)| Flow { from: from.parse().unwrap(), to: to.parse().unwrap() })
    }

    fn first_packet(Flow { from, to }: Flow, sequence: u32, data: &[u8]) -> Vec<u8> {
        let syn = ip_with(ROUTE_HOPS, from, to).unwrap().tcp(from.port(), to.port(), sequence, 1000).syn();
        let mut packet = Vec::new();
        syn.options(&[TcpOptionElement::WindowScale(7)]).unwrap().write(&mut packet, data).unwrap();
        packet
    }

    pub fn syn(port: u16, sequence: u32) -> Syn {
        let mut flow = flows()[0];
        flow.from.set_port(port);
        Syn::parse(&first_packet(flow, sequence, &[])).unwrap()
    }

    #[test]
    fn a_syn_is_sent_again_with_its_options_and_without_its_data() {
        for flow in flows() {
            let syn = Syn::parse(&first_packet(flow, 7, &[1; 2000])[..512]).unwrap();
            assert_eq!((syn.flow, syn.again().unwrap()), (flow, first_packet(flow, 7, &[])));
        }
    }

    #[test]
    fn only_a_whole_syn_is_one() {
        for flow in flows() {
            let packet = first_packet(flow, 7, &[]);
            assert!((0..packet.len()).all(|length| Syn::parse(&packet[..length]).is_none()));
            assert_eq!(Syn::parse(&Syn::parse(&packet).unwrap().reset().unwrap()), None);
            assert_eq!(Syn::parse(&reply(flow, &[2; 40]).unwrap()), None);
        }
    }

    #[test]
    fn a_reset_acknowledges_the_last_sequence_number_too() {
        let packet = syn(1, u32::MAX).reset().unwrap();
        let tcp = PacketHeaders::from_ip_slice(&packet).unwrap().transport.unwrap().tcp().unwrap();
        assert_eq!((tcp.rst, tcp.ack, tcp.acknowledgment_number, tcp.destination_port), (true, true, 0, 1));
    }

    #[test]
    fn every_legal_reply_fits_loopback_and_no_other_is_made() {
        for (flow, largest, pieces) in [(flows()[0], 65_507, 1), (flows()[1], 65_527, 2)] {
            let mut sizes = Vec::new();
            fit(&reply(flow, &vec![0; largest]).unwrap(), 1, |packet| sizes.push(packet.len()));
            assert!(sizes.len() == pieces && sizes.iter().all(|&size| size <= MTU), "{sizes:?}");
            assert_eq!(reply(flow, &vec![0; largest + 1]), None);
        }
    }
}
