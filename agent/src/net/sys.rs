//! The network's system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use ringway_relay::Flow;
use rustix::io::Errno;
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::family::Family;
use crate::netlink::field;

/// Has a UDP socket say where each datagram was sent.
pub(super) fn report_destinations(socket: BorrowedFd<'_>, family: Family) -> io::Result<()> {
    let (level, option) = match family {
        Family::V4 => (libc::SOL_IP, libc::IP_RECVORIGDSTADDR),
        Family::V6 => (libc::SOL_IPV6, libc::IPV6_RECVORIGDSTADDR),
    };
    let (on, length): (libc::c_int, _) = (1, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the option is an `int`, which lives through the call.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), length) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The next datagram of such a socket, and its addresses.
pub(super) fn receive<'a>(
    socket: BorrowedFd<'_>,
    buffer: &'a mut [u8],
) -> Result<(Option<Flow>, &'a [u8]), Errno> {
    const NAME_BYTES: usize = size_of::<libc::sockaddr_in6>();
    const HEADER_BYTES: usize = size_of::<libc::cmsghdr>();
    // The destination is the only control message that was asked for.
    let (mut name, mut control) = ([0_u8; NAME_BYTES], [0_u8; HEADER_BYTES + NAME_BYTES]);
    let mut span = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: zeros are a valid `msghdr`. It then points at three buffers with their sizes, which outlive the call.
    let result = unsafe {
        let mut message: libc::msghdr = std::mem::zeroed();
        (message.msg_name, message.msg_namelen) = (name.as_mut_ptr().cast(), name.len() as _);
        (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), control.len() as _);
        (message.msg_iov, message.msg_iovlen) = (&raw mut span, 1);
        libc::recvmsg(socket.as_raw_fd(), &raw mut message, libc::MSG_DONTWAIT)
    };
    let bytes = usize::try_from(result)
        .map_err(|_| Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))?;
    let flow = address(&name).zip(address(&control[HEADER_BYTES..])).map(|(from, to)| Flow { from, to });
    Ok((flow, &buffer[..bytes]))
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn address(bytes: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(bytes, 2)?);
    match i32::from(u16::from_ne_bytes(field(bytes, 0)?)) {
        libc::AF_INET => Some((field::<4>(bytes, 4)?, port).into()),
        libc::AF_INET6 => Some((field::<16>(bytes, 8)?, port).into()),
        _ => None,
    }
}

/// Moves this process, which must have one thread, into an empty network where it has every capability.
pub(super) fn enter_new_network() -> io::Result<()> {
    // SAFETY: only a table of descriptors is unsafe to unshare.
    Ok(unsafe { unshare_unsafe(UnshareFlags::NEWUSER | UnshareFlags::NEWNET) }?)
}
