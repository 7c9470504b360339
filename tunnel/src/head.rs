//! The heads of a `CONNECT` request and its answer, in HPACK (RFC 7541).
//!
//! We write plain literals and never use the dynamic table. We read whatever HPACK allows.

use crate::error::{Code, ConnectionError};
use crate::huffman::Speller;

/// Indexes into HPACK's static table.
const AUTHORITY: u8 = 1;
const METHOD: u8 = 2;
const STATUS: u8 = 8;

const DYNAMIC_TABLE_BYTES: usize = 4096;

/// The longest host name, a colon and a port.
const MAX_AUTHORITY_BYTES: usize = 253 + 6;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Head {
    Connect(String),
    Answer(u16),
    /// Valid HPACK, but neither of the above: an error of its stream alone.
    Other,
}

pub(crate) struct Codec {
    decoder: loona_hpack::Decoder<'static>,
    speller: Speller,
    block: Vec<u8>,
    table_disowned: bool,
}

impl Codec {
    pub(crate) fn new() -> Self {
        let mut decoder = loona_hpack::Decoder::new();
        decoder.set_max_allowed_table_size(DYNAMIC_TABLE_BYTES);
        Self { decoder, speller: Speller::default(), block: Vec::new(), table_disowned: false }
    }

    pub(crate) fn encode_connect(&mut self, authority: &str) -> &[u8] {
        self.encode(&[(METHOD, b"CONNECT"), (AUTHORITY, authority.as_bytes())])
    }

    pub(crate) fn encode_answer(&mut self, status: u16) -> &[u8] {
        self.encode(&[(STATUS, &[100, 10, 1].map(|unit| b'0' + (status / unit % 10) as u8))])
    }

    fn encode(&mut self, fields: &[(u8, &[u8])]) -> &[u8] {
        self.block.clear();
        if !std::mem::replace(&mut self.table_disowned, true) {
            // §6.3: a table of size 0 suits whatever size the peer asks for later.
            self.block.push(0x20);
        }
        for &(name, value) in fields {
            // §6.2.2: a literal that is not indexed, with its name from the static table.
            self.block.push(name);
            loona_hpack::encoder::encode_integer_into(value.len(), 7, 0, &mut self.block)
                .expect("writing to a vector cannot fail");
            self.block.extend_from_slice(value);
        }
        &self.block
    }

    pub(crate) fn decode(&mut self, block: &[u8]) -> Result<Head, ConnectionError> {
        let malformed = ConnectionError::new(Code::COMPRESSION_ERROR, "a header block is not HPACK");
        let block = self.speller.spell_out(block).ok_or(malformed)?;
        let (mut connect, mut authority, mut status) = (false, None, None);
        let (mut pseudo_fields, mut regular_seen, mut misordered) = (0, false, false);
        self.decoder
            .decode_with_cb(block, |name, value| {
                if !name.starts_with(b":") {
                    regular_seen = true;
                    return;
                }
                pseudo_fields += 1;
                misordered |= regular_seen;
                match &*name {
                    b":method" => connect = &*value == b"CONNECT",
                    b":authority" => authority = parse_authority(&value),
                    b":status" => status = parse_status(&value),
                    _ => {}
                }
            })
            .map_err(|_| malformed)?;
        // RFC 9113 §8.3 and §8.5: exactly these pseudo-fields, each once, before any other field.
        Ok(match (misordered, pseudo_fields, connect, authority, status) {
            (false, 2, true, Some(authority), None) => Head::Connect(authority),
            (false, 1, false, None, Some(status)) => Head::Answer(status),
            _ => Head::Other,
        })
    }
}

fn parse_authority(value: &[u8]) -> Option<String> {
    let plain = (1..=MAX_AUTHORITY_BYTES).contains(&value.len()) && value.iter().all(u8::is_ascii_graphic);
    plain.then(|| String::from_utf8_lossy(value).into_owned())
}

fn parse_status(value: &[u8]) -> Option<u16> {
    let status = str::from_utf8(value).ok()?.parse().ok()?;
    (value.len() == 3 && status >= 100).then_some(status)
}
