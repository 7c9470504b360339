//! Keys, tokens and random names.

use rustix::io::retry_on_intr;
use rustix::rand::{GetRandomFlags, getrandom};
use subtle::ConstantTimeEq;

use crate::error::{Context, Result};

/// It has no `Debug` or `Display`, so that it cannot slip into a log.
pub struct Secret(String);

impl Secret {
    pub fn generate() -> Result<Self> {
        random_hex::<32>().map(Self)
    }

    /// `None` unless `text` is one word that can travel in a header.
    pub fn parse(text: &str) -> Option<Self> {
        let word = text.trim();
        (!word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Self(word.into()))
    }

    /// The time taken depends on the lengths alone.
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(offered).into()
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

pub fn random_hex<const BYTES: usize>() -> Result<String> {
    // The kernel never cuts short a request of this size.
    const { assert!(BYTES <= 256) };
    let mut bytes = [0; BYTES];
    retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty())).context("get random bytes")?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

/// A message of serde's, less the value that it quotes when a type is wrong: that may be a variable's secret.
pub fn without_value(message: &str) -> String {
    let parts = message.split_once("invalid type: ").and_then(|(place, rest)| {
        let (found, wanted) = rest.rsplit_once(", expected ")?;
        Some((place, found.split(['"', '`']).next()?.trim_end(), wanted))
    });
    parts.map_or(message.into(), |(place, kind, wanted)| {
        format!("{place}invalid type: {kind}, expected {wanted}")
    })
}
