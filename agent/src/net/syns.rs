//! Receives the SYNs that the table has dropped, by nflog.

use std::io;

use rustix::io::Errno;
use rustix::net::netlink::NETFILTER;

use super::nftables::body;
use super::packet::Syn;
use super::sockets::widen;
use crate::limits::SYN_BYTES;
use crate::netlink::{Netlink, attribute, attributes, take_message};

pub(super) const GROUP: u16 = 0x5257;

const PACKET: u16 = (libc::NFNL_SUBSYS_ULOG << 8 | libc::NFULNL_MSG_PACKET) as u16;
const CONFIG: u16 = (libc::NFNL_SUBSYS_ULOG << 8 | libc::NFULNL_MSG_CONFIG) as u16;

/// Only one socket of a network can subscribe.
pub(super) fn subscribe() -> io::Result<Netlink> {
    let mut netfilter = Netlink::open(Some(NETFILTER))?;
    widen(&netfilter);
    let mode = [&SYN_BYTES.to_be_bytes()[..], &[libc::NFULNL_COPY_PACKET as u8, 0]].concat();
    let settings = attributes(&[
        (libc::NFULA_CFG_CMD as u16, &[libc::NFULNL_CFG_CMD_BIND as u8]),
        (libc::NFULA_CFG_MODE as u16, &mode),
        // By default the kernel gathers packets for a second.
        (libc::NFULA_CFG_QTHRESH as u16, &1_u32.to_be_bytes()),
    ]);
    netfilter.request(CONFIG, libc::NLM_F_ACK, &body(libc::AF_UNSPEC, GROUP, &settings), |_| {})?;
    Ok(netfilter)
}

/// Gives `each` the SYNs of the next datagram.
pub(super) fn receive(netfilter: &mut Netlink, mut each: impl FnMut(Syn)) -> Result<(), Errno> {
    let mut messages = match netfilter.receive() {
        // Some were lost, and their apps will repeat them.
        Err(Errno::NOBUFS) => return Ok(()),
        messages => messages?,
    };
    while let Some((kind, body)) = take_message(&mut messages) {
        if kind == PACKET
            && let Some(packet) = body.get(4..).and_then(|rest| attribute(rest, libc::NFULA_PAYLOAD as u16))
            && let Some(syn) = Syn::parse(packet)
        {
            each(syn);
        }
    }
    Ok(())
}
