//! Asks the kernel whether an address is the host's own, as `ip route get` does. That sends no packet, and is true
//! of this moment: an address that was just added counts, and so does a range with a `local` route.

use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

use crate::address::Place;

/// `struct nlmsghdr`, and the `struct rtmsg` that follows it.
const HEADER_BYTES: usize = 16;
const ROUTE_BYTES: usize = 12;

/// In `rtm_flags`. A plain route through the loopback device has it too.
const RTCF_LOCAL: u32 = 0x8000_0000;

pub struct Host(Mutex<Option<OwnedFd>>);

impl Host {
    pub fn new() -> Self {
        Self(Mutex::new(open()))
    }

    /// The kernel answers within the call that asks, so this never waits.
    pub fn place(&self, address: IpAddr) -> Place {
        let mut kept = crate::lock(&self.0);
        let Some(socket) = kept.take().or_else(open) else { return Place::Unknown };
        let mut reply = [0; 512];
        let received = net::send(&socket, &request(address), SendFlags::empty())
            .and_then(|_| net::recv(&socket, &mut reply, RecvFlags::empty()));
        // A socket that has failed is dropped, lest its late reply be taken for the next one.
        let Ok((bytes, _)) = received else { return Place::Unknown };
        *kept = Some(socket);
        read(address, &reply[..bytes]).unwrap_or(Place::Unknown)
    }
}

fn open() -> Option<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None).ok()
}

fn request(address: IpAddr) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let attribute_bytes = 4 + octets.len();
    let mut message = Vec::new();
    message.extend(((HEADER_BYTES + ROUTE_BYTES + attribute_bytes) as u32).to_ne_bytes());
    message.extend(libc::RTM_GETROUTE.to_ne_bytes());
    message.extend((libc::NLM_F_REQUEST as u16).to_ne_bytes());
    message.resize(HEADER_BYTES, 0);
    message.extend([family as u8, 8 * octets.len() as u8]);
    message.resize(HEADER_BYTES + ROUTE_BYTES, 0);
    message.extend((attribute_bytes as u16).to_ne_bytes());
    message.extend(libc::RTA_DST.to_ne_bytes());
    message.extend(octets);
    message
}

fn read(address: IpAddr, reply: &[u8]) -> Option<Place> {
    let kind = u16::from_ne_bytes(*reply.get(4..)?.first_chunk()?);
    let body: &[u8; ROUTE_BYTES] = reply.get(HEADER_BYTES..)?.first_chunk()?;
    if i32::from(kind) == libc::NLMSG_ERROR {
        // No route, or one of type unreachable, prohibit or blackhole, or no IPv6 at all. The dial will fail too.
        let errors = [Errno::NETUNREACH, Errno::HOSTUNREACH, Errno::ACCESS, Errno::INVAL];
        let mut errors = errors.into_iter().chain(address.is_ipv6().then_some(Errno::OPNOTSUPP));
        let code = i32::from_ne_bytes(*body.first_chunk()?);
        return errors.any(|error| -error.raw_os_error() == code).then_some(Place::Elsewhere);
    }
    let flags = u32::from_ne_bytes(*body.last_chunk()?);
    match (kind == libc::RTM_NEWROUTE).then_some(body[7])? {
        libc::RTN_BROADCAST | libc::RTN_MULTICAST => Some(Place::Broadcast),
        libc::RTN_LOCAL | libc::RTN_ANYCAST => Some(Place::Host),
        libc::RTN_UNICAST if flags & RTCF_LOCAL != 0 => Some(Place::Host),
        libc::RTN_UNICAST | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT | libc::RTN_BLACKHOLE => {
            Some(Place::Elsewhere)
        }
        _ => None,
    }
}
