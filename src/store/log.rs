//! The header of SQLite's write-ahead log. SQLite takes a log with a bad one for empty, and the changes in it are lost.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use super::failure::Failure;

/// Six words, and two of their checksum.
const HEADER_BYTES: usize = 32;
/// The first word, by the byte order in which the checksum reads the words.
const LITTLE_ENDIAN: u32 = 0x377f_0682;
const BIG_ENDIAN: u32 = 0x377f_0683;

/// SQLite flushes the header before it writes a change, so no crash leaves a bad one with more behind it.
pub(super) fn check_header(path: &Path) -> Result<(), Failure> {
    let mut start = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        file => file?.take(HEADER_BYTES as u64 + 1).read_to_end(&mut start)?,
    };
    if start.len() <= HEADER_BYTES || is_sound(start.as_chunks().0) {
        return Ok(());
    }
    Err(Failure::Damaged("its `-wal` file, which has the newest changes, has no valid header".into()))
}

fn is_sound(words: &[[u8; 4]]) -> bool {
    let read = match u32::from_be_bytes(words[0]) {
        LITTLE_ENDIAN => u32::from_le_bytes,
        BIG_ENDIAN => u32::from_be_bytes,
        _ => return false,
    };
    let mut sums = [0_u32; 2];
    for pair in words[..6].chunks(2) {
        sums[0] = sums[0].wrapping_add(read(pair[0])).wrapping_add(sums[1]);
        sums[1] = sums[1].wrapping_add(read(pair[1])).wrapping_add(sums[0]);
    }
    words[6..] == sums.map(u32::to_be_bytes)
}
