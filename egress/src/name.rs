//! A domain name, in the one form that is compared.

use std::fmt::{self, Write};

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// The name of the host's loopback, in a guest.
pub const HOST_NAME: &str = "host.sand";

/// Lower-case ASCII with no final dot. Any byte that a host name cannot have is written `\DDD`, so a dot always
/// parts two labels, and the text is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name(String);

pub fn is_plain_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

impl Name {
    pub fn from_labels<'a>(labels: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut text = String::new();
        for label in labels {
            if !text.is_empty() {
                text.push('.');
            }
            for &byte in label {
                if is_plain_byte(byte) {
                    text.push(byte.to_ascii_lowercase().into());
                } else {
                    let _ = write!(text, "\\{byte:03}");
                }
            }
        }
        Self(text)
    }

    /// Takes a host name in ASCII, or says what is wrong with it.
    pub fn parse(text: &[u8]) -> Result<Self, &'static str> {
        let text = text.strip_suffix(b".").unwrap_or(text);
        let labels = || text.split(|&byte| byte == b'.');
        if text.len() > MAX_NAME_BYTES {
            Err("is longer than the 253 bytes of a name")
        } else if labels().any(<[u8]>::is_empty) {
            Err("has an empty label")
        } else if labels().any(|label| label.len() > MAX_LABEL_BYTES) {
            Err("has a label of over 63 bytes")
        } else if !labels().flatten().copied().all(is_plain_byte) {
            Err("has a character that no host name has")
        } else {
            Ok(Self::from_labels(labels()))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_plain(&self) -> bool {
        !self.0.contains('\\')
    }

    /// Of `a.b.c`: `b.c`, then `c`.
    pub fn parents(&self) -> impl Iterator<Item = &str> {
        self.0.match_indices('.').map(|(dot, _)| &self.0[dot + 1..])
    }

    pub fn last_label(&self) -> &str {
        self.parents().last().unwrap_or(&self.0)
    }

    /// RFC 6761, 6.3.
    pub fn is_localhost(&self) -> bool {
        self.last_label() == "localhost"
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "." } else { &self.0 })
    }
}
