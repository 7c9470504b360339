//! What the client and the app say to each other. A connection's first byte picks its [`Service`].

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

use crate::deadline::{Deadline, STALL, name_stall};

/// The size of a small request, and of its echo.
pub const REQUEST_BYTES: usize = 64;
/// The most that one bulk read or write moves.
pub const BLOCK_BYTES: usize = 256 << 10;
/// What [`Service::Source`] sends for each byte that it receives.
pub const ORDER_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub enum Service {
    /// Sends back what it receives.
    Echo = 1,
    /// Takes the pattern, and answers each [`end_mark`] with the byte count (8 bytes, little-endian).
    Sink = 2,
    /// Sends the pattern as ordered.
    Source = 3,
    /// Echoes one request, and closes.
    Once = 4,
    /// Speaks [HTTP](crate::web). The first byte is that of `GET`.
    Http = b'G' as isize,
}

impl Service {
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Echo, Self::Sink, Self::Source, Self::Once, Self::Http]
            .into_iter()
            .find(|&service| service as u8 == byte)
    }

    pub fn connect(self, address: SocketAddr) -> Result<TcpStream> {
        let mut stream = dial(address)?;
        stream.write_all(&[self as u8]).map_err(name_stall)?;
        Ok(stream)
    }
}

/// Opens a blocking connection on which no wait outlasts [`STALL`].
pub fn dial(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&address, STALL)
        .map_err(name_stall)
        .with_context(|| format!("connecting to {address}"))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(STALL))?;
    stream.set_write_timeout(Some(STALL))?;
    Ok(stream)
}

/// Starts to connect. Until that is done, the stream takes no bytes.
pub fn dial_nonblocking(address: SocketAddr) -> Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    match socket.connect(&address.into()) {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => {
            Err(error).with_context(|| format!("connecting to {address}"))
        }
        _ => Ok(socket.into()),
    }
}

/// The outcome of a read or a write, with `None` if it would have had to wait.
pub fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// A small request that differs in every word from that of any other `serial`.
pub fn request(serial: u64) -> [u8; REQUEST_BYTES] {
    let mut request = [0; REQUEST_BYTES];
    for (index, word) in (0..).zip(request.chunks_exact_mut(8)) {
        word.copy_from_slice(&(serial << 3 | index).to_le_bytes());
    }
    request
}

/// Sends one request on an echo connection and checks the answer.
pub fn exchange(mut stream: &TcpStream, serial: u64) -> Result<()> {
    let request = request(serial);
    let mut answer = [0; REQUEST_BYTES];
    stream.write_all(&request).map_err(name_stall)?;
    stream.read_exact(&mut answer).map_err(name_stall)?;
    ensure!(answer == request, "the echo differs from its request");
    Ok(())
}

/// Ends a connection on which everything that was due has arrived.
pub fn finish_empty(mut stream: &TcpStream) -> Result<()> {
    stream.shutdown(Shutdown::Write)?;
    let count = stream.read(&mut [0]).map_err(name_stall).context("awaiting the close")?;
    ensure!(count == 0, "more bytes arrived than the app sent");
    Ok(())
}

/// Waits until the app has all of an upload so far, which must be `sent` bytes. More may follow.
pub fn confirm_upload(mut stream: &TcpStream, sent: u64) -> Result<()> {
    let mut count = [0; 8];
    stream.write_all(&[end_mark(sent)]).map_err(name_stall)?;
    stream.read_exact(&mut count).map_err(name_stall).context("awaiting the app's count")?;
    let counted = u64::from_le_bytes(count);
    ensure!(counted == sent, "{sent} bytes were sent, and the app's count is {counted}");
    Ok(())
}

/// The byte that asks for the count of an upload of `length` bytes. Not every relay passes a half-close on.
pub fn end_mark(length: u64) -> u8 {
    !pattern(length)[0]
}

/// What a client has ordered from a [`Service::Source`], and what has come.
#[derive(Default)]
pub struct Download {
    pub ordered: u64,
    pub received: u64,
}

impl Download {
    const MAX_ORDERS: u64 = 32;

    /// Orders ahead, so that the app never waits. Orders grow with the stream, so that a slow one ends soon.
    pub fn order(&mut self, mut stream: &TcpStream) -> Result<()> {
        let orders = (self.received / ORDER_BYTES / 4).clamp(2, Self::MAX_ORDERS);
        while self.ordered <= self.received + orders * ORDER_BYTES {
            stream.write_all(&[0; Self::MAX_ORDERS as usize][..orders as usize]).map_err(name_stall)?;
            self.ordered += orders * ORDER_BYTES;
        }
        Ok(())
    }

    /// Checks what one read gave.
    pub fn take(&mut self, bytes: &[u8]) -> Result<()> {
        let Self { ordered, received } = *self;
        ensure!(!bytes.is_empty(), "the stream ended after {received} of {ordered} bytes");
        ensure!(matches_pattern(received, bytes), "wrong bytes arrived after {received}");
        self.received += bytes.len() as u64;
        ensure!(self.received <= ordered, "{} bytes arrived, and {ordered} were ordered", self.received);
        Ok(())
    }

    /// Takes all that is still due from a blocking stream.
    pub fn drain(&mut self, mut stream: &TcpStream, buffer: &mut [u8]) -> Result<()> {
        let deadline = Deadline::after(STALL);
        while self.received < self.ordered {
            deadline.check().with_context(|| format!("{} of {} bytes came", self.received, self.ordered))?;
            let count = stream.read(buffer).map_err(name_stall)?;
            self.take(&buffer[..count])?;
        }
        Ok(())
    }
}

/// A prime, so that losing or repeating a relay's buffer cannot go unseen.
const PATTERN_PERIOD: usize = 65_521;
/// Comparing every bulk byte would cost the receiver about as much as reading it.
const SAMPLE_STRIDE: usize = 4096;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let byte_at = |offset: usize| {
        let place = (offset % PATTERN_PERIOD) as u64;
        ((place * place).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
    };
    (0..PATTERN_PERIOD + BLOCK_BYTES).map(byte_at).collect()
});

/// The block of a bulk stream that starts at `offset`.
pub fn pattern(offset: u64) -> &'static [u8] {
    &PATTERN[(offset % PATTERN_PERIOD as u64) as usize..][..BLOCK_BYTES]
}

/// Whether `received`, at most a block, belongs at `offset`, judged by one byte in each page.
pub fn matches_pattern(offset: u64, received: &[u8]) -> bool {
    let expected = pattern(offset);
    (0..received.len()).step_by(SAMPLE_STRIDE).all(|index| received[index] == expected[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pattern_continues_across_blocks_and_shows_a_shift() {
        assert_eq!(pattern(0)[100_000..], pattern(100_000)[..BLOCK_BYTES - 100_000]);
        assert!(matches_pattern(7, pattern(7)));
        for shift in [1, 4096, 65_536, BLOCK_BYTES as u64] {
            assert!(!matches_pattern(7, pattern(7 + shift)), "a shift by {shift} went unseen");
        }
    }
}
