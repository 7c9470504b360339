//! A client's HTTP/2 frames in the clear (RFC 9113 §4). Header blocks are judged, and other frames pass
//! unseen.

use loona_hpack::Decoder;
use ringway_tunnel::huffman::Speller;

use super::hello::number;
use crate::Spoken;
use crate::limits::{MAX_HEAD_BYTES, MAX_HPACK_TABLE_BYTES, MAX_NAMES, UNBUDGETED_BYTES};
use crate::reader::{Context, Held, Next, Reader, take};

/// The part of the preface that looks like an HTTP/1.x head, and the length of the rest.
pub(super) const PREFACE_HEAD: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";
const PREFACE_TAIL_BYTES: usize = b"SM\r\n\r\n".len();

const HEADER_BYTES: usize = 9;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;

pub(super) struct Frames {
    /// What is left of a frame that has no fields.
    run_bytes: usize,
    held: Held,
    /// Where in `held` this frame starts. Before it are the block's earlier frames.
    start: usize,
    block: Vec<u8>,
    decoder: Decoder<'static>,
    speller: Speller,
}

impl Default for Frames {
    fn default() -> Self {
        let mut decoder = Decoder::new();
        decoder.set_max_allowed_table_size(MAX_HPACK_TABLE_BYTES);
        let (held, block, speller) = Default::default();
        Self { run_bytes: PREFACE_TAIL_BYTES, held, start: 0, block, decoder, speller }
    }
}

impl Frames {
    /// This frame's length, type and flags, once its header is whole.
    fn header(&self) -> Option<(usize, u8, u8)> {
        let header = self.held.bytes()[self.start..].get(..HEADER_BYTES)?;
        Some((number(&header[..3]), header[3], header[4]))
    }

    /// `None` if the connection must be cut.
    fn read_frame(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Option<()> {
        let end = self.start + HEADER_BYTES + self.header().map_or(0, |(length, ..)| length);
        self.held.push(take(input, end - self.held.bytes().len()));
        let Some((length, kind, flags)) = self.header() else { return Some(()) };
        let end = self.start + HEADER_BYTES + length;
        match (self.start, kind) {
            (0, HEADERS) | (1.., CONTINUATION) if end <= MAX_HEAD_BYTES => {}
            (1.., _) | (_, HEADERS | CONTINUATION) => return None,
            _ => {
                self.held.finish(context.output);
                self.run_bytes = length;
                return Some(());
            }
        }
        let Some(payload) = self.held.bytes().get(end - length..end) else { return Some(()) };
        self.block.extend_from_slice(if kind == HEADERS { fragment(payload, flags)? } else { payload });
        self.start = end;
        if flags & END_HEADERS != 0 {
            self.judge_block(context)?;
            self.held.finish(context.output);
            self.start = 0;
        }
        Some(())
    }

    fn judge_block(&mut self, context: &mut Context<'_>) -> Option<()> {
        let block = std::mem::take(&mut self.block);
        let (mut names, mut is_allowed) = (0, true);
        let on_field = |name: std::borrow::Cow<'_, [u8]>, value: std::borrow::Cow<'_, [u8]>| {
            if name.eq_ignore_ascii_case(b":authority") || name.eq_ignore_ascii_case(b"host") {
                names += 1;
                is_allowed = is_allowed
                    && names <= MAX_NAMES
                    && (value.is_empty() || (context.allows)(Spoken::Http, &value));
            }
        };
        self.decoder.decode_with_cb(self.speller.spell_out(&block)?, on_field).ok()?;
        if block.len() > UNBUDGETED_BYTES {
            // It would keep its buffer.
            self.speller = Speller::default();
        }
        is_allowed.then_some(())
    }

    fn is_in_block(&self) -> bool {
        self.held.bytes().len() >= HEADER_BYTES
    }
}

impl Reader for Frames {
    fn run(&self) -> u64 {
        self.run_bytes as u64
    }

    fn pass(&mut self, bytes: usize) {
        self.run_bytes -= bytes;
    }

    fn read(&mut self, input: &mut &[u8], context: &mut Context<'_>) -> Next {
        // The server's frames are not followed, so there is no safe place for one of ours.
        self.read_frame(input, context).map_or(Next::Cut(Vec::new()), |()| Next::GoOn)
    }

    fn release(&mut self, client_has_ended: bool, context: &mut Context<'_>) -> Next {
        if !self.is_in_block() {
            self.held.let_go(context.output);
        } else if client_has_ended {
            return Next::Cut(Vec::new());
        }
        Next::GoOn
    }

    fn kept_bytes(&self) -> usize {
        self.held.bytes().len() + self.block.len()
    }

    fn holds_bytes(&self) -> bool {
        self.held.holds_bytes()
    }
}

/// A `HEADERS` frame's part of its block (§6.2).
fn fragment(mut payload: &[u8], flags: u8) -> Option<&[u8]> {
    let padding = if flags & PADDED == 0 { 0 } else { usize::from(*payload.split_off_first()?) };
    payload.get(if flags & PRIORITY == 0 { 0 } else { 5 }..payload.len().checked_sub(padding)?)
}
