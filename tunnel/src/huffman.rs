//! Rewrites a header block with its Huffman-coded strings spelt out (RFC 7541 §5.2).
//!
//! `loona_hpack` builds its code table anew for every such string, even an empty one, so a few bytes from a
//! hostile peer would cost tens of microseconds. Here one table serves the whole connection.

use std::borrow::Cow;

use loona_hpack::encoder::encode_integer_into;
use loona_hpack::huffman::HuffmanDecoder;

#[derive(Default)]
pub struct Speller {
    /// Made on first use: our own ends never need it.
    table: Option<HuffmanDecoder>,
    plain: Vec<u8>,
}

impl Speller {
    /// A block with the same meaning and no Huffman code, or `None` if `block` is malformed.
    pub fn spell_out(&mut self, mut block: &[u8]) -> Option<&[u8]> {
        self.plain.clear();
        while let Some(&first) = block.first() {
            // §6: an indexed field, a literal to be indexed, a table size, or another literal.
            let (prefix_bits, is_literal) = match first {
                0x80.. => (7, false),
                0x40.. => (6, true),
                0x20.. => (5, false),
                _ => (4, true),
            };
            let start = block;
            let index = take_integer(&mut block, prefix_bits)?;
            self.plain.extend_from_slice(&start[..start.len() - block.len()]);
            if is_literal {
                if index == 0 {
                    self.move_string(&mut block)?;
                }
                self.move_string(&mut block)?;
            }
        }
        Some(&self.plain)
    }

    fn move_string(&mut self, block: &mut &[u8]) -> Option<()> {
        let is_coded = block.first()? & 0x80 != 0;
        let length = take_integer(block, 7)?;
        let mut text = Cow::from(block.split_off(..length)?);
        if is_coded {
            text = self.table.get_or_insert_with(HuffmanDecoder::new).decode(&text).ok()?.into();
        }
        encode_integer_into(text.len(), 7, 0, &mut self.plain).ok()?;
        self.plain.extend_from_slice(&text);
        Some(())
    }
}

/// §5.1, up to the 28 further bits that `loona_hpack` takes.
fn take_integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let mask = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & mask;
    if value < mask {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_values_are_spelt_out_and_the_rest_is_kept() {
        let coded = b"\x3f\xe1\x1f\x82\x40\x88\x25\xa8\x49\xe9\x5b\xa9\x7d\x7f\x01x\x0f\x2b\x80";
        let plain = b"\x3f\xe1\x1f\x82\x40\x0acustom-key\x01x\x0f\x2b\x00";
        assert_eq!(Speller::default().spell_out(coded), Some(&plain[..]));
    }

    #[test]
    fn cut_or_overlong_fields_are_malformed() {
        for block in [&b"\x01"[..], b"\x01\x02a", b"\x01\x81\xff", b"\xff\x80", b"\xff\x80\x80\x80\x80\x00"] {
            assert_eq!(Speller::default().spell_out(block), None, "{block:x?}");
        }
    }
}
