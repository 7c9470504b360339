//! Signed routes, as in OpenSandbox's OSEP-0011: an expiry in base 36, then eight hexadecimal digits of a hash
//! and one character that names its key.

use ring::digest;
use subtle::ConstantTimeEq;

use crate::field;
use crate::route::{port, segment};
use crate::site::Site;

/// A sandbox has one key: its token.
const KEY_ID: u8 = b'1';

const SIGNATURE_BYTES: usize = 9;

#[derive(Clone, Copy)]
pub(crate) struct Signature {
    pub(crate) expires_unix: u64,
    text: [u8; SIGNATURE_BYTES],
}

impl Signature {
    /// Checks the form alone.
    pub(crate) fn parse(expiry: &str, signature: &str) -> Option<Self> {
        let text: [u8; SIGNATURE_BYTES] = signature.as_bytes().try_into().ok()?;
        let is_lower = |byte: u8| byte.is_ascii_digit() || byte.is_ascii_lowercase();
        let is_sound = text[..8].iter().all(u8::is_ascii_hexdigit)
            && expiry.bytes().chain(text).all(is_lower)
            && (expiry == "0" || !expiry.starts_with('0'));
        Some(Self { expires_unix: field::number(expiry.as_bytes(), 36).filter(|_| is_sound)?, text })
    }

    /// The one that a target starts with, and the rest of that.
    pub(crate) fn split(target: &str) -> Option<(Self, &str)> {
        let (expiry, rest) = segment(target)?;
        let (signature, rest) = segment(rest)?;
        Some((Self::parse(expiry, signature)?, rest))
    }

    pub(crate) fn is_right(&self, site: &Site, port: u16) -> bool {
        sign(site, port, self.expires_unix).as_bytes().ct_eq(&self.text).into()
    }
}

/// What stands before and after the signature, if a target looks like a signed route of the gateway.
pub(crate) fn around_signature(target: &str) -> Option<(&str, &str)> {
    let (text, rest) = segment(segment(target)?.1)?;
    let (_, after) = Signature::split(rest).filter(|_| port(text).is_some())?;
    Some((&target[..target.len() - rest.len()], after))
}

impl Site {
    /// `/<id>/<port>/<expiry>/<signature>`.
    pub fn signed_prefix(&self, port: u16, expires_unix: u64) -> String {
        format!("/{}/{port}/{}/{}", self.id, base36(expires_unix), sign(self, port, expires_unix))
    }
}

fn sign(site: &Site, port: u16, expires_unix: u64) -> String {
    let claim = format!("v1\nshort\n{}\n{port}\n{}\n", site.id, base36(expires_unix));
    let mut hash = digest::Context::new(&digest::SHA256);
    for part in [&site.token, &claim] {
        hash.update(&(part.len() as u32).to_be_bytes());
        hash.update(part.as_bytes());
    }
    let start = hash.finish().as_ref().iter().take(4).fold(0, |sum, &byte| sum << 8 | u32::from(byte));
    format!("{start:08x}{}", char::from(KEY_ID))
}

fn base36(number: u64) -> String {
    let places = std::iter::successors(Some(number), |&rest| (rest >= 36).then_some(rest / 36));
    let digits: Vec<_> = places.filter_map(|rest| char::from_digit((rest % 36) as u32, 36)).collect();
    digits.iter().rev().collect()
}
