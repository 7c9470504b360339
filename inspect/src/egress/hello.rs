//! The names in a ClientHello (RFC 8446 §4.1.2, RFC 6066 §3).

use crate::limits::MAX_NAMES;

const SERVER_NAME: &[u8] = &[0, 0];

/// Every name of every `server_name` extension, since servers differ in which they take. `None` if the
/// hello's `body` is malformed.
pub(super) fn names(mut body: &[u8]) -> Option<Vec<&[u8]>> {
    // The version and the random, and then the session's id, the cipher suites and the compression methods.
    body.split_off(..2 + 32)?;
    for length_bytes in [1, 2, 1] {
        vector(&mut body, length_bytes)?;
    }
    let mut names = Vec::new();
    let mut extensions = if body.is_empty() { body } else { last_vector(body)? };
    while !extensions.is_empty() {
        let (kind, data) = (extensions.split_off(..2)?, vector(&mut extensions, 2)?);
        let mut list = if kind == SERVER_NAME { last_vector(data)? } else { &[] };
        while list.split_off_first().is_some() {
            names.push(vector(&mut list, 2).filter(|_| names.len() < MAX_NAMES)?);
        }
    }
    Some(names)
}

/// In network order.
pub(super) fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

fn vector<'a>(input: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let length = number(input.split_off(..length_bytes)?);
    input.split_off(..length)
}

fn last_vector(mut input: &[u8]) -> Option<&[u8]> {
    vector(&mut input, 2).filter(|_| input.is_empty())
}
