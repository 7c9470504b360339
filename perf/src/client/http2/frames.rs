//! The bytes of HTTP/2's frames, and of its header blocks.

use anyhow::{Context, Result};
use loona_hpack::encoder::encode_integer_into;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const PADDED: u8 = 8;
pub const PRIORITY: u8 = 32;

pub const REFUSED_STREAM: u32 = 7;
pub const FRAME_HEAD_BYTES: usize = 9;
pub const MAX_FRAME_BYTES: usize = 16 << 10;
pub const LAST_STREAM: u32 = u32::MAX >> 1;
/// Of the connection, and of each stream. It is renewed when half is used.
pub const WINDOW_BYTES: u32 = 1 << 30;
/// `:status: 200`, from HPACK's static table.
pub const STATUS_200: u8 = 0x88;

pub fn write_frame(output: &mut Vec<u8>, kind: u8, flags: u8, id: u32, payload: impl FnOnce(&mut Vec<u8>)) {
    let start = output.len();
    output.extend([0, 0, 0, kind, flags]);
    output.extend(id.to_be_bytes());
    payload(output);
    let length = (output.len() - start - FRAME_HEAD_BYTES) as u32;
    output[start..start + 3].copy_from_slice(&length.to_be_bytes()[1..]);
}

pub fn write_string(output: &mut Vec<u8>, text: &str) {
    encode_integer_into(text.len(), 7, 0, output).expect("a vector takes all");
    output.extend_from_slice(text.as_bytes());
}

/// Counts `bytes` against a window, and renews it when half is used.
pub fn spend(unrenewed: &mut u32, bytes: usize, id: u32, output: &mut Vec<u8>) {
    *unrenewed += bytes as u32;
    if *unrenewed >= WINDOW_BYTES / 2 {
        write_frame(output, WINDOW_UPDATE, 0, id, |it| it.extend(std::mem::take(unrenewed).to_be_bytes()));
    }
}

pub fn number_at(bytes: &[u8], offset: usize) -> Result<u32> {
    let word = bytes.get(offset..).and_then(<[u8]>::first_chunk).context("a frame is too short")?;
    Ok(u32::from_be_bytes(*word))
}

/// The payload of `DATA` or `HEADERS`, less padding and priority.
pub fn content(kind: u8, flags: u8, payload: &[u8]) -> Result<&[u8]> {
    let padding = payload.first().filter(|_| flags & PADDED != 0).map(|&bytes| usize::from(bytes));
    let start = usize::from(padding.is_some()) + if kind == HEADERS && flags & PRIORITY != 0 { 5 } else { 0 };
    payload.get(start..payload.len().saturating_sub(padding.unwrap_or(0))).context("a frame has bad padding")
}

/// Whether a header block gives status 200 in the usual way, which takes no table to read.
pub fn starts_with_200(block: &[u8]) -> bool {
    let mut bytes = block.iter();
    // Changes of the table's size may come first: 001xxxxx, and if those five bits are set, more bytes.
    loop {
        match bytes.next() {
            Some(0x3f) => _ = bytes.find(|&&byte| byte < 0x80),
            Some(0x20..0x3f) => {}
            first => return first == Some(&STATUS_200),
        }
    }
}
