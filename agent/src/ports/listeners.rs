//! Asks the kernel which TCP sockets listen.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};

use rustix::net::netlink::SOCK_DIAG;

use crate::netlink::{Netlink, field};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_LISTEN: u8 = 10;

/// The size of `struct inet_diag_req_v2`.
const REQUEST_BYTES: usize = 56;
/// Where `struct inet_diag_msg` has the local port and the inode.
const PORT_OFFSET: usize = 4;
const INODE_OFFSET: usize = 68;

/// Each listening port, with the inode of one of its sockets.
pub(super) type Sockets = BTreeMap<u16, u64>;

pub(super) struct Listeners {
    /// `None` once it has failed, as it does in a kernel without the `tcp_diag` module.
    netlink: Option<Netlink>,
}

impl Listeners {
    pub fn new() -> Self {
        Self { netlink: Netlink::open(Some(SOCK_DIAG)).ok() }
    }

    pub fn list(&mut self) -> io::Result<Sockets> {
        if let Some(Ok(sockets)) = self.netlink.as_mut().map(from_netlink) {
            return Ok(sockets);
        }
        self.netlink = None;
        from_proc()
    }
}

/// Visits only listeners, however many connections there are.
fn from_netlink(netlink: &mut Netlink) -> io::Result<Sockets> {
    let mut sockets = Sockets::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        let mut request = [0; REQUEST_BYTES];
        request[..2].copy_from_slice(&[family as u8, libc::IPPROTO_TCP as u8]);
        request[4..8].copy_from_slice(&(1_u32 << TCP_LISTEN).to_ne_bytes());
        netlink.request(SOCK_DIAG_BY_FAMILY, libc::NLM_F_DUMP, &request, |socket| {
            if let Some((port, inode)) = field(socket, PORT_OFFSET).zip(field(socket, INODE_OFFSET)) {
                add(&mut sockets, u16::from_be_bytes(port), u32::from_ne_bytes(inode).into());
            }
        })?;
    }
    Ok(sockets)
}

fn from_proc() -> io::Result<Sockets> {
    let mut sockets = Sockets::new();
    let version_6 = match File::open("/proc/net/tcp6") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        table => Some(table?),
    };
    for table in [File::open("/proc/net/tcp")?].into_iter().chain(version_6) {
        for line in BufReader::new(table).lines().skip(1) {
            // Listeners come first, so the connections need not be read.
            let Some((port, inode)) = parse_listener(&line?) else { break };
            add(&mut sockets, port, inode);
        }
    }
    Ok(sockets)
}

fn parse_listener(line: &str) -> Option<(u16, u64)> {
    let mut columns = line.split_whitespace();
    let (address, state, inode) = (columns.nth(1)?, columns.nth(1)?, columns.nth(5)?);
    let port = u16::from_str_radix(address.rsplit_once(':')?.1, 16).ok()?;
    (u8::from_str_radix(state, 16) == Ok(TCP_LISTEN)).then_some((port, inode.parse().ok()?))
}

/// Of the sockets that share a port, always picks the same one.
fn add(sockets: &mut Sockets, port: u16, inode: u64) {
    sockets.entry(port).and_modify(|chosen| *chosen = inode.min(*chosen)).or_insert(inode);
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// Enough listeners for the answer to span several datagrams.
    fn finds_listeners_and_no_connections(listeners: &mut Listeners) {
        let ours = Vec::from_iter(
            (0..300).map(|index| TcpListener::bind(["127.0.0.1:0", "[::1]:0"][index % 2]).unwrap()),
        );
        let client = TcpStream::connect(ours[0].local_addr().unwrap()).unwrap();
        let sockets = listeners.list().unwrap();
        for listener in &ours {
            assert!(sockets.contains_key(&listener.local_addr().unwrap().port()), "{listener:?}");
        }
        let is_listed = |inode| sockets.values().any(|&listed| listed == inode);
        assert!(ours.iter().any(|listener| is_listed(rustix::fs::fstat(listener).unwrap().st_ino)));
        assert!(!is_listed(rustix::fs::fstat(&client).unwrap().st_ino));
    }

    #[test]
    fn netlink_and_proc_both_find_every_listener() {
        let mut listeners = Listeners::new();
        finds_listeners_and_no_connections(&mut listeners);
        if listeners.netlink.is_none() {
            eprintln!("NOT TESTED: this kernel has no tcp_diag");
            assert!(std::env::var_os("CI").is_none());
        }

        // Nothing answers on this protocol, as in a kernel without `tcp_diag`.
        let mut listeners = Listeners { netlink: Netlink::open(Some(rustix::net::netlink::USERSOCK)).ok() };
        finds_listeners_and_no_connections(&mut listeners);
        assert!(listeners.netlink.is_none());
    }
}
