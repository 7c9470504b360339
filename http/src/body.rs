//! Where an HTTP/1.1 body ends (RFC 9112 §6 and §7).
//!
//! A body is *runs* of payload, which need not be seen, between lines of framing. A line is given out only when it
//! is whole and sound, so the next hop never sees half of one that it might read differently.

use crate::field;
use crate::limits::{MAX_CHUNK_LINE_BYTES, MAX_HEAD_BYTES};

#[derive(Clone, Debug)]
pub struct Body {
    stage: Stage,
    /// The start of a line.
    line: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Done,
    Length(u64),
    UntilClose,
    Size,
    Chunk(u64),
    ChunkEnd,
    Trailers { allowed_bytes: usize },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Data(&'a [u8]),
    /// A line with its CRLF: a chunk's size, its end, or the body's.
    Framing(&'a [u8]),
    Trailer {
        name: &'a [u8],
        value: &'a [u8],
        line: &'a [u8],
    },
}

/// What is wrong with a body's framing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl Body {
    fn at(stage: Stage) -> Self {
        Self { stage, line: Vec::new() }
    }

    pub fn of_length(bytes: u64) -> Self {
        Self::at(if bytes == 0 { Stage::Done } else { Stage::Length(bytes) })
    }

    pub fn chunked() -> Self {
        Self::at(Stage::Size)
    }

    pub fn until_close() -> Self {
        Self::at(Stage::UntilClose)
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    pub fn is_until_close(&self) -> bool {
        self.stage == Stage::UntilClose
    }

    pub fn is_chunked(&self) -> bool {
        !matches!(self.stage, Stage::Done | Stage::Length(_) | Stage::UntilClose)
    }

    /// How many bytes of payload come next.
    pub fn run(&self) -> u64 {
        match self.stage {
            Stage::Length(bytes) | Stage::Chunk(bytes) => bytes,
            Stage::UntilClose => u64::MAX,
            _ => 0,
        }
    }

    /// Notes that `bytes` of the run have passed.
    pub fn pass(&mut self, bytes: usize) {
        self.stage = match (self.stage, self.run() - bytes as u64) {
            (Stage::Length(_), 0) => Stage::Done,
            (Stage::Length(_), left) => Stage::Length(left),
            (Stage::Chunk(_), 0) => Stage::ChunkEnd,
            (Stage::Chunk(_), left) => Stage::Chunk(left),
            (stage, _) => stage,
        };
    }

    /// Takes `input` up to the body's end, and says how much that was.
    pub fn feed(&mut self, input: &[u8], emit: impl FnMut(Piece<'_>)) -> Result<usize, Malformed> {
        self.feed_short_runs(input, u64::MAX, emit)
    }

    /// Like [`feed`](Self::feed), but stops before a run that is longer than `most`.
    pub fn feed_short_runs(
        &mut self,
        input: &[u8],
        most: u64,
        mut emit: impl FnMut(Piece<'_>),
    ) -> Result<usize, Malformed> {
        let mut rest = input;
        while !rest.is_empty() && !self.is_done() && self.run() <= most {
            let taken = match self.run().min(rest.len() as u64) as usize {
                0 => self.take_line(rest, &mut emit)?,
                bytes => {
                    emit(Piece::Data(&rest[..bytes]));
                    self.pass(bytes);
                    bytes
                }
            };
            rest = &rest[taken..];
        }
        Ok(input.len() - rest.len())
    }

    fn take_line(&mut self, input: &[u8], emit: &mut impl FnMut(Piece<'_>)) -> Result<usize, Malformed> {
        let end = memchr::memchr(b'\n', input);
        let part = end.map_or(input, |end| &input[..=end]);
        let (most, excess) = match self.stage {
            Stage::ChunkEnd => (2, "a chunk is longer than its size"),
            Stage::Trailers { allowed_bytes } => (allowed_bytes, "the trailers are too long"),
            _ => (MAX_CHUNK_LINE_BYTES, "a chunk's size line is too long"),
        };
        if self.line.len() + part.len() > most {
            return Err(Malformed(excess));
        }
        if end.is_some() && self.line.is_empty() {
            self.on_line(part, emit)?;
        } else {
            self.line.extend_from_slice(part);
            if end.is_some() {
                let line = std::mem::take(&mut self.line);
                self.on_line(&line, emit)?;
            }
        }
        Ok(part.len())
    }

    fn on_line(&mut self, line: &[u8], emit: &mut impl FnMut(Piece<'_>)) -> Result<(), Malformed> {
        let text = line.strip_suffix(b"\r\n").ok_or(Malformed("a chunk's line does not end in CRLF"))?;
        if text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            return Err(Malformed("a chunk's line holds a control character"));
        }
        self.stage = match self.stage {
            Stage::Trailers { allowed_bytes } if !text.is_empty() => {
                let (name, rest) =
                    text.split_at(text.iter().take_while(|&&byte| field::is_token(byte)).count());
                let value = rest.strip_prefix(b":").filter(|_| !name.is_empty());
                let value = value.ok_or(Malformed("a trailer is not a field"))?.trim_ascii();
                emit(Piece::Trailer { name, value, line });
                self.stage = Stage::Trailers { allowed_bytes: allowed_bytes - line.len() };
                return Ok(());
            }
            Stage::Trailers { .. } => Stage::Done,
            Stage::ChunkEnd => Stage::Size,
            _ => match chunk_size(text).ok_or(Malformed("a chunk's size is not a hexadecimal number"))? {
                0 => Stage::Trailers { allowed_bytes: MAX_HEAD_BYTES },
                bytes => Stage::Chunk(bytes),
            },
        };
        emit(Piece::Framing(line));
        Ok(())
    }
}

fn chunk_size(text: &[u8]) -> Option<u64> {
    let (digits, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    // A quote that stays open would make some parsers read on into the next line.
    let (mut is_quoted, mut is_escaped) = (false, false);
    for &byte in rest {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
    }
    let is_sound = matches!(rest.trim_ascii_start(), [] | [b';', ..]) && !is_quoted;
    // Many parsers keep a size in a signed integer.
    field::number(digits, 16).filter(|&size| is_sound && i64::try_from(size).is_ok())
}
