//! The interface that every guest has.

use std::io;

use crate::netlink::Netlink;

/// Loopback has this index in every network namespace.
pub(crate) const INDEX: u32 = 1;

/// From `linux/if_link.h`. The first is for IPv6, and the second came with Linux 6.3.
const IFLA_GSO_MAX_SIZE: u16 = 41;
const IFLA_GSO_IPV4_MAX_SIZE: u16 = 63;

/// The most that Linux passes through its stack as one packet ("BIG TCP").
const SEGMENT_BYTES: u32 = 8 * 65_535;

/// Readies a network that has only loopback: `127.0.0.1` and, if the kernel has IPv6, `::1`. Needs `CAP_NET_ADMIN`.
pub fn bring_up_loopback() -> io::Result<()> {
    // There is no congestion here, and a default of BBR would halve an app's bulk rate with its pacing. If this is
    // refused, that default still works.
    let _ = std::fs::write("/proc/sys/net/ipv4/tcp_congestion_control", "reno");
    let up = libc::IFF_UP as u32;
    // `struct ifinfomsg`: no family or type, the index, the flags, and which of the flags to change.
    let link = [0, INDEX, up, up].map(u32::to_ne_bytes);
    let mut netlink = Netlink::open(None)?;
    let mut change = |body: &[u8]| netlink.request(libc::RTM_NEWLINK, libc::NLM_F_ACK, body, |_| {});
    change(link.as_flattened())?;
    // Bulk then takes an eighth of the trips through the stack. A kernel that refuses still works.
    for limit in [IFLA_GSO_MAX_SIZE, IFLA_GSO_IPV4_MAX_SIZE] {
        let attribute = [8, limit].map(u16::to_ne_bytes);
        let _ =
            change(&[link.as_flattened(), attribute.as_flattened(), &SEGMENT_BYTES.to_ne_bytes()].concat());
    }
    Ok(())
}
