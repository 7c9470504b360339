//! What the client and the app say to each other. A connection's first byte picks its [`Service`].

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};

use crate::deadline::{STALL, name_stall};

/// The size of a small request, and of its echo.
pub const REQUEST_BYTES: usize = 64;
/// The most that one bulk read or write moves.
pub const BLOCK_BYTES: usize = 256 << 10;
/// What [`Service::Source`] sends for each byte that it receives.
pub const ORDER_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy)]
pub enum Service {
    /// Sends back what it receives.
    Echo = 1,
    /// Takes the pattern until end of stream, then answers with the byte count (8 bytes, little-endian).
    Sink = 2,
    /// Sends the pattern as ordered.
    Source = 3,
    /// Speaks [HTTP](crate::web). The first byte is that of `GET`.
    Http = b'G' as isize,
}

impl Service {
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Echo, Self::Sink, Self::Source, Self::Http].into_iter().find(|&service| service as u8 == byte)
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

/// Half-closes, and returns what the app still sends before it closes too.
pub fn finish(stream: &TcpStream) -> Result<Vec<u8>> {
    stream.shutdown(Shutdown::Write)?;
    let mut rest = Vec::new();
    stream.take(4096).read_to_end(&mut rest).map_err(name_stall)?;
    Ok(rest)
}

/// Ends a connection on which everything that was due has arrived.
pub fn finish_empty(stream: &TcpStream) -> Result<()> {
    ensure!(finish(stream)?.is_empty(), "more bytes arrived than the app sent");
    Ok(())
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
