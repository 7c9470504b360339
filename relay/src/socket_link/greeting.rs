//! How a host reaches a guest's port through a hybrid vsock socket, as Firecracker's `docs/vsock.md` defines it.
//!
//! The host sends `CONNECT <port>\n`. The VMM answers `OK <the host's port>\n` once the guest has accepted, or closes
//! the connection if nothing listens. The guest's bytes may follow the answer at once.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::io::Errno;
use rustix::net::{self, SendFlags};

const LONGEST_ANSWER_BYTES: usize = "OK 4294967295\n".len();

pub(super) enum Answer {
    Pending,
    Taken,
    Refused,
}

/// What has come of the answer.
pub(super) struct Greeting(Vec<u8>);

impl Greeting {
    pub(super) fn ask(socket: BorrowedFd<'_>, port: u32) -> io::Result<Self> {
        match net::send(socket, format!("CONNECT {port}\n").as_bytes(), SendFlags::NOSIGNAL) {
            // A fresh Unix socket takes so short a line whole. If it is closed already, reading shows that.
            Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => Ok(Self(Vec::new())),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads a byte at a time, so as to take none of the guest's.
    pub(super) fn read(&mut self, socket: BorrowedFd<'_>) -> io::Result<Answer> {
        while self.0.len() < LONGEST_ANSWER_BYTES && !self.0.ends_with(b"\n") {
            let mut byte = [0];
            match rustix::io::read(socket, &mut byte) {
                Ok(1) => self.0.extend(byte),
                Err(Errno::AGAIN) => return Ok(Answer::Pending),
                _ if self.0.is_empty() => return Ok(Answer::Refused),
                _ => break,
            }
        }
        match self.0.strip_prefix(b"OK ").and_then(|rest| rest.strip_suffix(b"\n")) {
            Some(port @ [_, ..]) if port.iter().all(u8::is_ascii_digit) => Ok(Answer::Taken),
            _ => Err(io::Error::other(format!(
                "the VMM answered \"{}\", not \"OK <port>\\n\"; check that this is its vsock socket",
                self.0.escape_ascii()
            ))),
        }
    }
}
