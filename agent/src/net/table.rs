//! The guest's one nftables table. It never changes, tracks no connection, and holds no policy.
//!
//! `nft list table inet ringway` shows it, and `docs/guest-network.md` explains it.

use std::io;
use std::net::Ipv6Addr;

use ringway_relay::socket::INBOUND_DNS_HOPS;

use super::family::{Family, ROUTE_HOPS};
use super::nftables::{Field, Rule, Transaction};
use super::syns::GROUP;
use crate::loopback;
use crate::netlink::Netlink;

const NAME: &str = "ringway";

/// On each packet that the agent makes.
pub(super) const AGENT_MARK: u32 = 0x5257_0001;

const DNS_PORT: u16 = 53;

const MARK: Field = Field::Meta(libc::NFT_META_MARK);
const PROTOCOL: Field = Field::Meta(libc::NFT_META_L4PROTO);
const DESTINATION_PORT: Field = Field::Transport(2);
const TCP_FLAGS: Field = Field::Transport(13);

const TCP: [u8; 1] = [libc::IPPROTO_TCP as u8];
const UDP: [u8; 1] = [libc::IPPROTO_UDP as u8];
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// What differs between the two IP headers.
struct Header {
    chain: &'static str,
    hops: Field,
    source: Field,
    destination: Field,
    /// How a loopback address starts.
    loopback: &'static [u8],
    /// The bits that mark a multicast address in its first byte, and their value.
    multicast: (u8, u8),
}

impl Header {
    fn of(family: Family) -> Self {
        let (chain, [hops, source, destination], loopback, multicast): (_, _, &[u8], _) = match family {
            Family::V4 => ("ipv4", [8, 12, 16], &[127], (0xf0, 0xe0)),
            Family::V6 => ("ipv6", [7, 8, 24], &const { Ipv6Addr::LOCALHOST.octets() }, (0xff, 0xff)),
        };
        let [hops, source, destination] = [hops, source, destination].map(Field::Network);
        Self { chain, hops, source, destination, loopback, multicast }
    }
}

/// Replaces the table of an earlier agent.
pub(super) fn install(netfilter: &mut Netlink, families: &[Family]) -> io::Result<()> {
    match netfilter.batch(&describe(Transaction::new(NAME), families)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            netfilter.batch(&describe(deletion(), families))
        }
        result => result,
    }
}

pub(super) fn remove(netfilter: &mut Netlink) {
    // There may be none.
    let _ = netfilter.batch(&deletion().finish());
}

fn deletion() -> Transaction {
    let mut changes = Transaction::new(NAME);
    changes.delete_table();
    changes
}

fn rule() -> Rule {
    Rule::default()
}

fn describe(mut changes: Transaction, families: &[Family]) -> Vec<u8> {
    changes.add_table();
    let (mut first, mut last) = (Vec::new(), Vec::new());
    for &family in families {
        let header = Header::of(family);
        add_chains(&mut changes, family, &header);
        let in_family = rule().when(Field::Meta(libc::NFT_META_NFPROTO), &[family.number()]);
        last.push(in_family.clone().goto(header.chain));
        // Every forwarded byte comes this way, so it leaves first.
        let on_loopback = in_family.when(header.destination, header.loopback);
        first.push(on_loopback.unless(DESTINATION_PORT, &DNS_PORT.to_be_bytes()).accept());
    }
    let others = vec![
        rule().unless(Field::Meta(libc::NFT_META_IIF), &loopback::INDEX.to_ne_bytes()).accept(),
        rule().when(MARK, &AGENT_MARK.to_ne_bytes()).unless(PROTOCOL, &TCP).accept(),
    ];
    changes.add_prerouting(&[first, others, last].concat());
    changes.finish()
}

fn add_chains(changes: &mut Transaction, family: Family, header: &Header) {
    let (outbound, local) = (format!("{}_outbound", header.chain), format!("{}_local", header.chain));
    let (address, mark) = (family.octets(), AGENT_MARK.to_ne_bytes());
    let to_agent = |protocol| {
        rule().when(PROTOCOL, protocol).tproxy(family.number(), &address, family.agent().port()).accept()
    };
    let is_syn = rule().when(PROTOCOL, &TCP).when_bits(TCP_FLAGS, SYN | ACK, SYN);
    changes.add_chain(
        &outbound,
        // Were the rest let through, the guest's own kernel would answer it: a ping, for one.
        &[is_syn.unless(MARK, &mark).log(GROUP).drop(), to_agent(&TCP), to_agent(&UDP), rule().drop()],
    );
    // Port 53 of the guest's own addresses is the host's resolver, unless an app is there or a client is asking.
    changes.add_chain(
        &local,
        &[
            rule().unless(DESTINATION_PORT, &DNS_PORT.to_be_bytes()).accept(),
            rule().when(header.hops, &[INBOUND_DNS_HOPS]).accept(),
            rule().when(Field::SocketIsTransparent, &[0]).accept(),
            rule().when(PROTOCOL, &TCP).goto(&outbound),
            rule().when(PROTOCOL, &UDP).goto(&outbound),
        ],
    );
    // What is left at the end is for an address of a real network card.
    changes.add_chain(
        header.chain,
        &[
            rule().when(header.destination, &address).goto(&local),
            rule().when(header.destination, header.loopback).goto(&local),
            rule().when_bits(header.destination, header.multicast.0, header.multicast.1).accept(),
            // IPv4's broadcast.
            rule().when(header.destination, &vec![0xff; address.len()]).accept(),
            rule().when(header.source, &address).goto(&outbound),
            rule().when(header.hops, &[ROUTE_HOPS]).goto(&outbound),
        ],
    );
}
