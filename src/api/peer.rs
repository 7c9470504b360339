//! Which user is at the other end of a loopback TCP connection.
//!
//! TCP has no `SO_PEERCRED`, so we look the caller's own socket up with `sock_diag(7)`. That takes constant
//! time and no new descriptor, unlike reading `/proc/net/tcp`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// A `nlmsghdr` and an `inet_diag_req_v2`.
const REQUEST_BYTES: u32 = 16 + 56;

// Offsets in a `nlmsghdr` followed by an `inet_diag_msg`.
const TYPE: usize = 4;
const REMOTE_PORT: usize = 22;
const USER: usize = 80;
const INODE: usize = 84;

/// What is known of a request's sender.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub user: Option<u32>,
    /// The address of this machine that it dialled.
    pub reached: IpAddr,
}

pub(super) struct Sockets(OwnedFd);

impl Sockets {
    pub fn open() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        Ok(Self(net::socket_with(
            AddressFamily::NETLINK,
            SocketType::DGRAM,
            flags,
            Some(netlink::SOCK_DIAG),
        )?))
    }

    /// The owner of the socket at `caller` that is connected to `server`.
    pub fn owner(&self, caller: SocketAddr, server: SocketAddr) -> Option<u32> {
        if !caller.ip().to_canonical().is_loopback() {
            return None;
        }
        // The kernel queues its one answer before `send` returns.
        net::send(&self.0, &request(caller, server), SendFlags::empty()).ok()?;
        let mut buffer = [0; 512];
        let (length, _) = net::recv(&self.0, &mut buffer, RecvFlags::empty()).ok()?;
        let answer = &buffer[..length];

        let found = u16::from_ne_bytes(field(answer, TYPE)?) == SOCK_DIAG_BY_FAMILY;
        // Failing the connection, the kernel offers a listener on the caller's port.
        let is_connection = u16::from_be_bytes(field(answer, REMOTE_PORT)?) == server.port();
        // A socket that its program has closed has no inode, and may be reported as root's.
        let is_held = u32::from_ne_bytes(field(answer, INODE)?) != 0;
        (found && is_connection && is_held).then_some(u32::from_ne_bytes(field(answer, USER)?))
    }
}

fn request(caller: SocketAddr, server: SocketAddr) -> Vec<u8> {
    let family = if caller.ip().to_canonical().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let (sequence_and_sender, every_state, any_interface, any_cookie) =
        ([0; 8], [0xff; 4], [0; 4], [0xff; 8]);
    [
        &REQUEST_BYTES.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence_and_sender,
        &[family as u8, libc::IPPROTO_TCP as u8, 0, 0],
        &every_state,
        &caller.port().to_be_bytes(),
        &server.port().to_be_bytes(),
        &padded(caller.ip()),
        &padded(server.ip()),
        &any_interface,
        &any_cookie,
    ]
    .concat()
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address.to_canonical() {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

fn field<const N: usize>(answer: &[u8], offset: usize) -> Option<[u8; N]> {
    answer.get(offset..)?.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn only_a_socket_that_is_still_held_has_an_owner() {
        let sockets = Sockets::open().unwrap();
        for loopback in ["127.0.0.1:0", "[::1]:0"] {
            let listener = TcpListener::bind(loopback).unwrap();
            let server = listener.local_addr().unwrap();
            let client = TcpStream::connect(server).unwrap();
            let (_accepted, caller) = listener.accept().unwrap();
            assert_eq!(sockets.owner(caller, server), Some(rustix::process::geteuid().as_raw()));
            drop(client);
            assert_eq!(sockets.owner(caller, server), None);

            let bystander = TcpListener::bind(loopback).unwrap();
            assert_eq!(sockets.owner(bystander.local_addr().unwrap(), server), None);
        }
    }
}
