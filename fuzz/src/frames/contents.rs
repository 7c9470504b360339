//! What frames carry. Each decoder gives the same however its bytes are split, and reads back what we would write.

use ringway_tunnel::huffman::Speller;
use ringway_tunnel::limits::MAX_DATAGRAM_BYTES;
use ringway_tunnel::{Target, capsule, control};

/// `loona_hpack` is slow at Huffman code, and long blocks show nothing more.
const MAX_BLOCK_BYTES: usize = 128;

pub fn check_capsules(bytes: &[u8], step: usize) {
    let decode = |bytes: &[u8], step| {
        let (mut decoder, mut datagrams) = (capsule::Decoder::default(), Vec::new());
        let outcome =
            bytes.chunks(step).try_for_each(|piece| decoder.feed(piece, |it| datagrams.push(it.to_vec())));
        (datagrams, outcome)
    };
    let whole = decode(bytes, usize::MAX);
    assert_eq!(whole, decode(bytes, step), "the split made a difference");
    let mut encoded = Vec::new();
    for datagram in &whole.0 {
        assert!(datagram.len() <= MAX_DATAGRAM_BYTES);
        capsule::encode(datagram, &mut encoded);
    }
    assert_eq!(decode(&encoded, step), (whole.0, Ok(())));
}

pub fn check_messages(bytes: &[u8], step: usize) {
    let decode = |bytes: &[u8], step| {
        let (mut decoder, mut messages) = (control::Decoder::default(), Vec::new());
        let outcome = bytes.chunks(step).try_for_each(|piece| decoder.feed(piece, |it| messages.push(it)));
        (messages, outcome)
    };
    let whole = decode(bytes, usize::MAX);
    assert_eq!(whole, decode(bytes, step), "the split made a difference");
    let encoded = Vec::from_iter(whole.0.iter().flat_map(control::Message::encode));
    assert_eq!(decode(&encoded, step), (whole.0, Ok(())));
}

/// Spelling a block out changes neither its fields nor whether it is HPACK.
pub fn check_header_block(block: &[u8]) {
    let block = &block[..block.len().min(MAX_BLOCK_BYTES)];
    let fields = |block: &[u8]| {
        let mut decoder = loona_hpack::Decoder::new();
        decoder.set_max_allowed_table_size(4096);
        decoder.decode(block).ok()
    };
    assert_eq!(Speller::default().spell_out(block).and_then(fields), fields(block));
}

pub fn check_authority(bytes: &[u8]) {
    if let Some(target) = str::from_utf8(bytes).ok().and_then(Target::parse) {
        assert!(target.port() > 0);
        assert_eq!(Target::parse(&target.to_string()), Some(target));
    }
}
