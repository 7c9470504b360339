//! Asks the kernel which TCP sockets listen, or which UDP sockets are bound.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rustix::net::netlink::SOCK_DIAG;

use crate::netlink::{Netlink, attribute, field};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_LISTEN: u8 = 10;

/// The size of `struct inet_diag_req_v2`.
const REQUEST_BYTES: usize = 56;
/// Where `struct inet_diag_msg` has the local port, the local address and the inode, and where it ends.
const PORT_OFFSET: usize = 4;
const ADDRESS_OFFSET: usize = 8;
const INODE_OFFSET: usize = 68;
const MESSAGE_BYTES: usize = 72;
const INET_DIAG_SKV6ONLY: u16 = 11;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tcp,
    Udp,
}

#[derive(Debug)]
pub(super) struct Socket {
    address: IpAddr,
    pub port: u16,
    pub inode: u64,
    /// False where the kernel does not say.
    is_v6_only: bool,
}

impl Socket {
    /// Whether it could take a connection made to its port at `target`.
    pub fn answers_at(&self, target: IpAddr) -> bool {
        match self.address.to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => target.is_ipv4(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => target.is_ipv6() || !self.is_v6_only,
            address => address == target,
        }
    }
}

pub(super) struct Listeners {
    protocol: Protocol,
    /// `None` once it has failed, as it does in a kernel without the `tcp_diag` or `udp_diag` module.
    netlink: Option<Netlink>,
}

impl Listeners {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, netlink: Netlink::open(Some(SOCK_DIAG)).ok() }
    }

    /// The sockets that listen on `port`, or on any.
    pub fn list(&mut self, port: Option<u16>) -> io::Result<Vec<Socket>> {
        let mut sockets =
            match self.netlink.as_mut().map(|netlink| from_netlink(netlink, self.protocol, port)) {
                Some(Ok(sockets)) => sockets,
                _ => {
                    self.netlink = None;
                    from_proc(self.protocol)?
                }
            };
        sockets.retain(|socket| port.is_none_or(|port| port == socket.port));
        Ok(sockets)
    }
}

/// Visits only listeners, however many connections there are.
fn from_netlink(netlink: &mut Netlink, protocol: Protocol, port: Option<u16>) -> io::Result<Vec<Socket>> {
    let (protocol, states) = match protocol {
        Protocol::Tcp => (libc::IPPROTO_TCP, 1 << TCP_LISTEN),
        Protocol::Udp => (libc::IPPROTO_UDP, u32::MAX),
    };
    let mut sockets = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        let mut request = [0; REQUEST_BYTES];
        request[..2].copy_from_slice(&[family as u8, protocol as u8]);
        request[4..8].copy_from_slice(&states.to_ne_bytes());
        request[8..10].copy_from_slice(&port.unwrap_or(0).to_be_bytes());
        netlink.request(SOCK_DIAG_BY_FAMILY, libc::NLM_F_DUMP, &request, |message| {
            sockets.extend(parse_message(family, message));
        })?;
    }
    Ok(sockets)
}

fn parse_message(family: i32, message: &[u8]) -> Option<Socket> {
    let address = match family {
        libc::AF_INET => field::<4>(message, ADDRESS_OFFSET)?.into(),
        _ => field::<16>(message, ADDRESS_OFFSET)?.into(),
    };
    Some(Socket {
        address,
        port: u16::from_be_bytes(field(message, PORT_OFFSET)?),
        inode: u32::from_ne_bytes(field(message, INODE_OFFSET)?).into(),
        is_v6_only: attribute(message.get(MESSAGE_BYTES..)?, INET_DIAG_SKV6ONLY) == Some(&[1]),
    })
}

fn from_proc(protocol: Protocol) -> io::Result<Vec<Socket>> {
    let path = if protocol == Protocol::Tcp { "/proc/net/tcp" } else { "/proc/net/udp" };
    let mut sockets = Vec::new();
    let version_6 = match File::open(format!("{path}6")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        table => Some(table?),
    };
    for table in [File::open(path)?].into_iter().chain(version_6) {
        for line in BufReader::new(table).lines().skip(1) {
            // Listeners come first, so the connections need not be read.
            let Some(socket) = parse_listener(&line?, protocol) else { break };
            sockets.push(socket);
        }
    }
    Ok(sockets)
}

fn parse_listener(line: &str, protocol: Protocol) -> Option<Socket> {
    let mut columns = line.split_whitespace();
    let (local, state, inode) = (columns.nth(1)?, columns.nth(1)?, columns.nth(5)?);
    let (address, port) = local.split_once(':')?;
    // Each four bytes are printed as one number, in this machine's byte order.
    let word =
        |index: usize| Some(u32::from_str_radix(address.get(index * 8..)?.get(..8)?, 16).ok()?.to_ne_bytes());
    let address = match address.len() {
        8 => word(0)?.into(),
        _ => field::<16>([word(0)?, word(1)?, word(2)?, word(3)?].as_flattened(), 0)?.into(),
    };
    let (port, inode) = (u16::from_str_radix(port, 16).ok()?, inode.parse().ok()?);
    (protocol == Protocol::Udp || u8::from_str_radix(state, 16) == Ok(TCP_LISTEN)).then_some(Socket {
        address,
        port,
        inode,
        is_v6_only: false,
    })
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream, UdpSocket};

    use super::*;

    /// Nothing answers on this netlink protocol, as in a kernel without `tcp_diag`.
    fn without_netlink(protocol: Protocol) -> Listeners {
        Listeners { protocol, netlink: Netlink::open(Some(rustix::net::netlink::USERSOCK)).ok() }
    }

    #[test]
    fn netlink_and_proc_both_find_a_udp_socket() {
        for mut listeners in [Listeners::new(Protocol::Udp), without_netlink(Protocol::Udp)] {
            for address in ["127.0.0.1:0", "[::1]:0"] {
                let socket = UdpSocket::bind(address).unwrap();
                let (address, inode) =
                    (socket.local_addr().unwrap(), rustix::fs::fstat(&socket).unwrap().st_ino);
                let found = listeners.list(Some(address.port())).unwrap();
                assert!(found.iter().any(|it| it.inode == inode && it.answers_at(address.ip())), "{found:?}");
            }
        }
    }

    /// Enough listeners for the answer to span several datagrams.
    fn finds_listeners_and_no_connections(listeners: &mut Listeners) {
        let ours = Vec::from_iter(
            (0..300).map(|index| TcpListener::bind(["127.0.0.1:0", "[::1]:0"][index % 2]).unwrap()),
        );
        let client = TcpStream::connect(ours[0].local_addr().unwrap()).unwrap();
        let sockets = listeners.list(None).unwrap();
        let find = |inode| sockets.iter().find(|socket| socket.inode == inode);
        for listener in &ours {
            let socket = find(rustix::fs::fstat(listener).unwrap().st_ino).unwrap();
            assert_eq!(listener.local_addr().unwrap(), (socket.address, socket.port).into());
        }
        assert!(find(rustix::fs::fstat(&client).unwrap().st_ino).is_none());

        let port = ours[1].local_addr().unwrap().port();
        let on_port = listeners.list(Some(port)).unwrap();
        assert!(!on_port.is_empty() && on_port.iter().all(|socket| socket.port == port));
    }

    #[test]
    fn a_wildcard_answers_for_its_families() {
        for (address, is_v6_only, answers) in [
            ("127.0.0.1", false, [true, false]),
            ("127.0.0.2", false, [false, false]),
            ("0.0.0.0", false, [true, false]),
            ("::ffff:127.0.0.1", false, [true, false]),
            ("::ffff:0.0.0.0", false, [true, false]),
            ("::1", false, [false, true]),
            ("::", false, [true, true]),
            ("::", true, [false, true]),
        ] {
            let socket = Socket { address: address.parse().unwrap(), port: 1, inode: 1, is_v6_only };
            let targets = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            assert_eq!(targets.map(|target| socket.answers_at(target)), answers, "{socket:?}");
        }
    }

    #[test]
    fn netlink_and_proc_both_find_every_listener() {
        let mut listeners = Listeners::new(Protocol::Tcp);
        finds_listeners_and_no_connections(&mut listeners);
        if listeners.netlink.is_none() {
            eprintln!("NOT TESTED: this kernel has no tcp_diag");
            assert!(std::env::var_os("CI").is_none());
        }

        let mut listeners = without_netlink(Protocol::Tcp);
        finds_listeners_and_no_connections(&mut listeners);
        assert!(listeners.netlink.is_none());
    }
}
