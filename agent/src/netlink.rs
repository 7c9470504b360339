//! Requests to the kernel over netlink.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::retry_on_intr;
use rustix::net::{
    AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

/// The size of `struct nlmsghdr`.
const HEADER_BYTES: usize = 16;

/// The kernel puts no more than this into one datagram.
const DATAGRAM_BYTES: usize = 32 << 10;

pub(crate) struct Netlink {
    socket: OwnedFd,
    datagram: Vec<u8>,
}

impl Netlink {
    /// `None` is the routing protocol.
    pub fn open(protocol: Option<Protocol>) -> io::Result<Self> {
        let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        Ok(Self { socket, datagram: vec![0; DATAGRAM_BYTES] })
    }

    /// Sends a request, and calls `each` with the body of every answer. `flags` must ask for a dump or an
    /// acknowledgement. After an error, answers may be left over: open another socket.
    pub fn request(
        &mut self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let length = (HEADER_BYTES + body.len()) as u32;
        let flags = (flags | libc::NLM_F_REQUEST) as u16;
        let request =
            [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat();
        retry_on_intr(|| send(&self.socket, &request, SendFlags::empty()))?;
        loop {
            // The kernel queues each part of its answer before the previous call returns.
            let (length, _) = recv(&self.socket, &mut self.datagram[..], RecvFlags::DONTWAIT)?;
            let mut rest = &self.datagram[..length];
            while !rest.is_empty() {
                let (kind, body) = take_message(&mut rest).ok_or(io::ErrorKind::InvalidData)?;
                if let libc::NLMSG_DONE | libc::NLMSG_ERROR = i32::from(kind) {
                    return match field(body, 0).map(i32::from_ne_bytes) {
                        Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                        _ => Ok(()),
                    };
                }
                each(body);
            }
        }
    }
}

/// Removes the first message from `bytes`, and returns its type and body.
fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let length = u32::from_ne_bytes(field(bytes, 0)?) as usize;
    let message = (u16::from_ne_bytes(field(bytes, 4)?), bytes.get(HEADER_BYTES..length)?);
    *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(message)
}

/// The value of the first attribute of this `kind`, in a run of them.
pub(crate) fn attribute(mut bytes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16::from_ne_bytes(field(bytes, 0)?));
        let value = bytes.get(4..length)?;
        if u16::from_ne_bytes(field(bytes, 2)?) == kind {
            return Some(value);
        }
        bytes = bytes.get(length.next_multiple_of(4)..)?;
    }
}

/// The `N` bytes at `offset`.
pub(crate) fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_refusal_is_an_error() {
        let mut no_such_link = [0; 16];
        no_such_link[4..8].copy_from_slice(&i32::MAX.to_ne_bytes());
        let result =
            Netlink::open(None).unwrap().request(libc::RTM_GETLINK, libc::NLM_F_ACK, &no_such_link, |_| {});
        assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::ENODEV));
    }

    #[test]
    fn a_length_outside_the_datagram_is_refused() {
        for length in [0_u32, 15, 21, u32::MAX] {
            let datagram = [&length.to_ne_bytes()[..], &[0; 16]].concat();
            assert_eq!(take_message(&mut &datagram[..]), None, "{length}");
        }
    }
}
