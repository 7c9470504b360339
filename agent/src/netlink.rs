//! Requests to the kernel over netlink.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::{Errno, retry_on_intr};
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
        self.send(&message(kind, flags, body))?;
        loop {
            // The kernel queues each part of its answer before the previous call returns.
            let mut rest = self.receive()?;
            while !rest.is_empty() {
                let (kind, body) = take_message(&mut rest).ok_or(io::ErrorKind::InvalidData)?;
                if let libc::NLMSG_DONE | libc::NLMSG_ERROR = i32::from(kind) {
                    return outcome(body);
                }
                each(body);
            }
        }
    }

    /// Sends `messages` that ask for no acknowledgement, and returns the first refusal.
    pub fn batch(&mut self, messages: &[u8]) -> io::Result<()> {
        self.send(messages)?;
        let mut first = Ok(());
        loop {
            let mut rest = match self.receive() {
                Err(Errno::AGAIN) => return first,
                datagram => datagram?,
            };
            while let Some((kind, body)) = take_message(&mut rest) {
                if i32::from(kind) == libc::NLMSG_ERROR {
                    first = first.and(outcome(body));
                }
            }
        }
    }

    fn send(&self, messages: &[u8]) -> Result<usize, Errno> {
        retry_on_intr(|| send(&self.socket, messages, SendFlags::empty()))
    }

    /// The messages of the next datagram, without waiting.
    pub fn receive(&mut self) -> Result<&[u8], Errno> {
        let (length, _) = recv(&self.socket, &mut self.datagram[..], RecvFlags::DONTWAIT)?;
        Ok(&self.datagram[..length])
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn outcome(answer: &[u8]) -> io::Result<()> {
    match field(answer, 0).map(i32::from_ne_bytes) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
        _ => Ok(()),
    }
}

/// A request, with its header.
pub(crate) fn message(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let (length, flags) = ((HEADER_BYTES + body.len()) as u32, (flags | libc::NLM_F_REQUEST) as u16);
    [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat()
}

/// A run of attributes, each a kind and a value.
pub(crate) fn attributes(list: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, value) in list {
        bytes.extend([4 + value.len() as u16, *kind].map(u16::to_ne_bytes).as_flattened());
        bytes.extend(*value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

/// Removes the first message from `bytes`, and returns its type and body.
pub(crate) fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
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
    fn attributes_are_padded_and_found_again() {
        let bytes = attributes(&[(1, b"a"), (2, b""), (3, b"fives")]);
        assert_eq!(bytes.len(), 8 + 4 + 12);
        let found = [1, 2, 3, 4].map(|kind| attribute(&bytes, kind));
        assert_eq!(found, [Some(&b"a"[..]), Some(b""), Some(b"fives"), None]);
    }

    #[test]
    fn a_length_outside_the_datagram_is_refused() {
        for length in [0_u32, 15, 21, u32::MAX] {
            let datagram = [&length.to_ne_bytes()[..], &[0; 16]].concat();
            assert_eq!(take_message(&mut &datagram[..]), None, "{length}");
        }
    }
}
