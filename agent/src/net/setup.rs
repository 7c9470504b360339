//! Makes the guest's kernel hand the agent whatever has no other route. It happens once, and needs privileges.

use std::io;
use std::net::{Ipv6Addr, UdpSocket};

use super::family::Family;
use super::sockets::Sockets;
use super::{syns, table};
use crate::netlink::Netlink;

/// The sockets at which outbound traffic arrives.
pub(super) struct Capture {
    /// It made the table too. Closing a socket that has changed nftables can take milliseconds, so there is no other.
    pub netfilter: Netlink,
    pub sockets: Vec<(Family, Sockets)>,
}

impl Capture {
    /// Loopback must be up. An error names the step that failed, and leaves no route behind.
    pub fn set_up() -> Result<Self, String> {
        let mut routing = Netlink::open(None).map_err(cannot("open a netlink socket"))?;
        let mut netfilter = syns::subscribe().map_err(cannot("subscribe to nflog"))?;
        let mut attempt = |families: &[Family]| {
            capture(&mut routing, &mut netfilter, families).inspect_err(|_| {
                families.iter().for_each(|family| family.remove(&mut routing));
                table::remove(&mut netfilter);
            })
        };
        let has_ipv6 = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
        let sockets = match has_ipv6.then(|| attempt(&[Family::V4, Family::V6])) {
            Some(Ok(sockets)) => sockets,
            _ => attempt(&[Family::V4])?,
        };
        Ok(Self { netfilter, sockets })
    }
}

/// The routes come last: without the table, they would lead outbound traffic to the guest's own listeners.
fn capture(
    routing: &mut Netlink,
    netfilter: &mut Netlink,
    families: &[Family],
) -> Result<Vec<(Family, Sockets)>, String> {
    let sockets = families.iter().map(|&family| Ok((family, Sockets::open(family)?)));
    let sockets =
        sockets.collect::<io::Result<_>>().map_err(cannot("open the raw and transparent sockets"))?;
    table::install(netfilter, families).map_err(cannot("make the nftables table"))?;
    families.iter().try_for_each(|family| family.add(routing)).map_err(cannot("add the routes"))?;
    Ok(sockets)
}

fn cannot(action: &str) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot {action}: {error}")
}
