//! Datagrams on a stream, as capsules (RFC 9297 §3.2).
//!
//! A capsule is a type, a length and a value. The value of a `DATAGRAM` capsule is a context id of 0 and then
//! the UDP payload (RFC 9298 §5). Other types and other contexts are skipped.

use crate::limits::MAX_DATAGRAM_BYTES;

const DATAGRAM: u64 = 0;

/// Three numbers at their longest.
const MAX_HEADER_BYTES: usize = 3 * 8;

/// Appends the capsule of a datagram of at most [`MAX_DATAGRAM_BYTES`].
pub fn encode(datagram: &[u8], output: &mut Vec<u8>) {
    output.push(DATAGRAM as u8);
    // RFC 9000 §16: the first two bits say how long a number is.
    match datagram.len() as u32 + 1 {
        length @ ..0x40 => output.push(length as u8),
        length @ ..0x4000 => output.extend((0x4000 | length as u16).to_be_bytes()),
        length => output.extend((0x8000_0000 | length).to_be_bytes()),
    }
    output.push(0);
    output.extend_from_slice(datagram);
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a datagram's capsule has no context id, or is longer than UDP allows")]
pub struct Malformed;

#[derive(Clone, Copy, Debug, Default)]
enum Stage {
    #[default]
    Header,
    Datagram(usize),
    Skip(u64),
}

/// Cuts a stream's bytes into datagrams. Between two it owns no memory.
#[derive(Debug, Default)]
pub struct Decoder {
    stage: Stage,
    /// The start of a header, or of a datagram.
    part: Vec<u8>,
}

impl Decoder {
    /// Takes the stream's next bytes, and calls `deliver` with each datagram that they complete.
    pub fn feed(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(&[u8])) -> Result<(), Malformed> {
        loop {
            let held = self.part.len();
            match self.stage {
                Stage::Header => {
                    let mut start = [0; MAX_HEADER_BYTES];
                    let known = start.iter_mut().zip(self.part.iter().chain(bytes));
                    let known = known.map(|(slot, byte)| *slot = *byte).count();
                    let mut rest = &start[..known];
                    let Some(stage) = take_header(&mut rest) else { break };
                    (self.stage, bytes) = (stage?, &bytes[known - rest.len() - held..]);
                }
                Stage::Datagram(length) => {
                    let Some((end, rest)) = bytes.split_at_checked(length - held) else { break };
                    if held == 0 {
                        deliver(end);
                    } else {
                        self.part.extend_from_slice(end);
                        deliver(&self.part);
                    }
                    (self.stage, bytes) = (Stage::Header, rest);
                }
                Stage::Skip(left) if left > bytes.len() as u64 => {
                    self.stage = Stage::Skip(left - bytes.len() as u64);
                    return Ok(());
                }
                Stage::Skip(left) => (self.stage, bytes) = (Stage::Header, &bytes[left as usize..]),
            }
            self.part = Vec::new();
        }
        self.part.extend_from_slice(bytes);
        Ok(())
    }
}

/// `None` if it is not whole.
fn take_header(bytes: &mut &[u8]) -> Option<Result<Stage, Malformed>> {
    let (kind, length) = (take_number(bytes)?, take_number(bytes)?);
    if kind != DATAGRAM {
        return Some(Ok(Stage::Skip(length)));
    } else if length == 0 {
        return Some(Err(Malformed));
    }
    let before = bytes.len();
    let context = take_number(bytes)?;
    Some(match (context, length.checked_sub((before - bytes.len()) as u64)) {
        (0, Some(left)) if left <= MAX_DATAGRAM_BYTES as u64 => Ok(Stage::Datagram(left as usize)),
        (1.., Some(left)) => Ok(Stage::Skip(left)),
        _ => Err(Malformed),
    })
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let first = *bytes.first()?;
    let whole = bytes.split_off(..1 << (first >> 6))?;
    Some(whole[1..].iter().fold(u64::from(first & 0x3f), |number, &byte| number << 8 | u64::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], step: usize) -> Result<Vec<Vec<u8>>, Malformed> {
        let (mut decoder, mut datagrams) = (Decoder::default(), Vec::new());
        for piece in bytes.chunks(step) {
            decoder.feed(piece, |datagram| datagrams.push(datagram.to_vec()))?;
        }
        Ok(datagrams)
    }

    #[test]
    fn every_length_of_number_survives_any_split() {
        let sizes = [0, 1, 62, 63, 0, 0x3ffe, 0x3fff, MAX_DATAGRAM_BYTES, 0];
        let datagrams = sizes.map(|size| Vec::from_iter((0..size).map(|index| (index * 7) as u8)));
        let mut bytes = Vec::new();
        datagrams.iter().for_each(|datagram| encode(datagram, &mut bytes));
        assert_eq!(bytes[..7], [0, 1, 0, 0, 2, 0, 0]);
        for step in (1..30).chain([4096, usize::MAX]) {
            assert!(decode(&bytes, step).unwrap() == datagrams, "{step}");
        }
    }

    #[test]
    fn other_types_and_contexts_are_skipped_and_long_numbers_are_read() {
        let long = |number: u64| (0xc0 << 56 | number).to_be_bytes();
        let bytes = [&b"\x17\x03abc\x17\x00\x00\x02\x02x"[..], &long(0), &long(10), &long(0), b"hi"].concat();
        for step in 1..=bytes.len() {
            assert_eq!(decode(&bytes, step), Ok(vec![b"hi".to_vec()]));
        }
    }

    #[test]
    fn what_cannot_be_a_datagram_is_refused_before_it_is_kept() {
        for bytes in [&b"\x00\x00"[..], b"\x00\x01\x40\x00", b"\x00\x80\x00\xff\xf9\x00"] {
            assert_eq!(decode(bytes, 1), Err(Malformed), "{bytes:?}");
        }
    }
}
