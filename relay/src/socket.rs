//! Questions and orders for a socket that the ring has no operation for. None of them waits.

#![allow(unsafe_code)]

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with, sockopt};

use crate::limits::DATAGRAM_SOCKET_BYTES;

/// The hop limit by which a guest's nftables knows the agent's dial to an app on port 53, and keeps it from the
/// host's resolver.
pub const INBOUND_DNS_HOPS: u8 = 1;

/// A non-blocking socket that can reach `address`.
pub(crate) fn new(address: SocketAddr, kind: SocketType) -> rustix::io::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = socket_with(family, kind, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC, None)?;
    match address {
        _ if address.port() != 53 || !address.ip().is_loopback() => {}
        SocketAddr::V4(_) => sockopt::set_ip_ttl(&socket, INBOUND_DNS_HOPS.into())?,
        SocketAddr::V6(_) => sockopt::set_ipv6_unicast_hops(&socket, Some(INBOUND_DNS_HOPS))?,
    }
    Ok(socket)
}

/// Lets a UDP socket hold a burst. By default it has room for three of the largest datagrams.
pub fn widen_for_datagrams(socket: BorrowedFd<'_>) {
    // This cannot fail on a socket.
    let _ = sockopt::set_socket_recv_buffer_size(socket, DATAGRAM_SOCKET_BYTES);
}

/// Readies a socket that only ever talks over loopback. A listener passes this on to those that it accepts.
pub fn tune_for_loopback(socket: BorrowedFd<'_>) -> rustix::io::Result<()> {
    // Loopback has no congestion. Where BBR is the default, its pacing timers cost much of the bulk rate; Reno
    // has none, and is in every kernel. If a policy forbids the change, the default still works.
    let _ = sockopt::set_tcp_congestion(socket, "reno");
    sockopt::set_tcp_nodelay(socket, true)
}

/// Makes closing the socket send RST instead of FIN.
pub fn reset_on_close(socket: BorrowedFd<'_>) {
    // This cannot fail on a socket.
    let _ = sockopt::set_socket_linger(socket, Some(Duration::ZERO));
}

/// Undoes [`reset_on_close`]. The proxy's sockets start with that, so that its death looks like no clean end.
pub fn finish_on_close(socket: BorrowedFd<'_>) {
    // This cannot fail on a socket.
    let _ = sockopt::set_socket_linger(socket, None);
}

/// Bytes that the socket has received and we have not read.
pub(crate) fn unread_bytes(socket: BorrowedFd<'_>) -> usize {
    rustix::io::ioctl_fionread(socket).unwrap_or(0) as usize
}

/// Bytes that the socket has taken and its peer has had no room for. A reset would discard them.
pub fn unsent_bytes(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`, and nothing if it fails.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCOUTQNSD as _, &raw mut bytes) };
    bytes as usize
}

/// Has the socket count as full while it has this many unsent bytes. `None` is the system's default.
pub(crate) fn limit_unsent(socket: BorrowedFd<'_>, bytes: Option<usize>) {
    let (value, length) = (bytes.unwrap_or(0) as libc::c_int, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the option is an `int`, which lives through the call.
    unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_NOTSENT_LOWAT,
            (&raw const value).cast(),
            length,
        )
    };
}

/// About how many bytes the socket would take now.
pub(crate) fn room_bytes(socket: BorrowedFd<'_>) -> usize {
    let mut memory = [0u32; libc::SK_MEMINFO_WMEM_QUEUED as usize + 1];
    let mut length = size_of_val(&memory) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the array's size.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            memory.as_mut_ptr().cast(),
            &mut length,
        )
    };
    let free = memory[libc::SK_MEMINFO_SNDBUF as usize]
        .saturating_sub(memory[libc::SK_MEMINFO_WMEM_QUEUED as usize]);
    // The kernel's own bookkeeping comes out of the same allowance.
    free as usize / 8 * 7
}
