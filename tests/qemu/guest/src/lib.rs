//! What the QEMU tests and the app in their guest agree on.

use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read, Write};

/// A file that only the test guest has. The program opens `AF_VSOCK`, so it runs nowhere else.
pub const MARKER: &str = "/ringway-test-guest";

/// The guest's folder of kernel modules. Their names sort in the order of loading.
pub const MODULES: &str = "/modules";

/// Echoes, on `127.0.0.1`.
pub const ECHO_PORT: u16 = 7000;
/// Echoes, on `::1` alone.
pub const ECHO_V6_PORT: u16 = 7001;
/// Takes one [`Order`] on each connection.
pub const ORDER_PORT: u16 = 7002;
/// Listens only during [`Order::Listen`].
pub const PASSING_PORT: u16 = 7003;

/// Several times the largest window.
pub const SPEECH_BYTES: usize = 4 << 20;

/// A connection's first byte.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// Read to the end, then answer with the [`digest`].
    Digest,
    /// Send the speech and half-close, then read to the end and note the [`digest`] or the error.
    SpeakFirst,
    /// Send one byte, then read to the end and note the [`digest`] or the error.
    Attend,
    /// Answer with the oldest note, once there is one.
    Recall,
    /// Send one byte, wait for one, and reset the connection.
    Reset,
    /// Listen on [`PASSING_PORT`] until this connection ends.
    Listen,
    /// Send one byte, wait for one, and stop the agent for two seconds.
    StallAgent,
    /// Kill the agent and end, so that init starts both again.
    KillAgent,
    Reboot,
    /// Answer with the features that the vsock driver took: a `0` or `1` for each bit.
    Features,
    /// Answer with what the probe says outside a `process` sandbox, and inside one.
    Probe,
}

impl Order {
    pub fn from_byte(byte: u8) -> Option<Self> {
        use Order::*;
        let all = [
            Digest, SpeakFirst, Attend, Recall, Reset, Listen, StallAgent, KillAgent, Reboot, Features, Probe,
        ];
        all.into_iter().find(|&order| order as u8 == byte)
    }
}

/// Bytes in which a loss, a repeat or a swap changes the [`digest`].
pub struct Noise(u64);

impl Noise {
    pub fn new(seed: u32, bytes: usize) -> io::Take<Self> {
        Self(u64::from(seed) << 32).take(bytes as u64)
    }

    pub fn speech() -> io::Take<Self> {
        Self::new(0, SPEECH_BYTES)
    }
}

impl Read for Noise {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        for byte in &mut *buffer {
            self.0 += 1;
            *byte = (self.0.wrapping_mul(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        }
        Ok(buffer.len())
    }
}

/// Copies in pieces larger than `io::copy` does, and hands each to `inspect`.
pub fn pour(mut from: impl Read, mut to: impl Write, mut inspect: impl FnMut(&[u8])) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    loop {
        let count = match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            outcome => outcome?,
        };
        inspect(&buffer[..count]);
        to.write_all(&buffer[..count])?;
    }
}

/// The length and hash of all that `from` gives.
pub fn digest(from: impl Read) -> io::Result<String> {
    let (mut hasher, mut length) = (DefaultHasher::new(), 0);
    pour(from, io::sink(), |bytes| {
        hasher.write(bytes);
        length += bytes.len();
    })?;
    Ok(format!("{length} bytes with hash {:016x}", hasher.finish()))
}
