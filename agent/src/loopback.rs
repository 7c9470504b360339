//! The interface that every guest has.

use std::io;

use crate::netlink::Netlink;

/// Loopback has this index in every network namespace.
pub(crate) const INDEX: u32 = 1;

/// Readies a network that has only loopback: `127.0.0.1` and, if the kernel has IPv6, `::1`. Needs `CAP_NET_ADMIN`.
pub fn bring_up_loopback() -> io::Result<()> {
    // There is no congestion here, and a default of BBR would halve an app's bulk rate with its pacing. If this is
    // refused, that default still works.
    let _ = std::fs::write("/proc/sys/net/ipv4/tcp_congestion_control", "reno");
    let up = libc::IFF_UP as u32;
    // `struct ifinfomsg`: no family or type, the index, the flags, and which of the flags to change.
    let link = [0, INDEX, up, up].map(u32::to_ne_bytes);
    Netlink::open(None)?.request(libc::RTM_NEWLINK, libc::NLM_F_ACK, link.as_flattened(), |_| {})
}
