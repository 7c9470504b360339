//! The bytes that a socket would not take.

use ringway_vsock::Cursor;
use rustix::io::Errno;

use crate::conduit::Conduit;

/// A stream's window is not renewed until this is empty, so it never holds more than one window. Empty, it owns
/// no memory.
#[derive(Default)]
pub(crate) struct Spill {
    bytes: Vec<u8>,
    sent: usize,
}

impl Spill {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() - self.sent
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(crate) fn append(&mut self, source: &mut Cursor<'_>, bytes: usize) {
        source.append_to(bytes, &mut self.bytes);
    }

    pub(crate) fn append_own(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Sends as much as the socket takes.
    pub(crate) fn send(&mut self, socket: &Conduit) -> Result<(), Errno> {
        match socket.send(&self.bytes[self.sent..]) {
            Ok(bytes) if bytes == self.len() => *self = Self::default(),
            Ok(bytes) => self.sent += bytes,
            Err(Errno::AGAIN) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
