//! The caps on connections and buffers, from their flags.

use std::num::NonZeroUsize;
use std::str::FromStr;

use ringway_proxy::CapChoices;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::Choices;

/// Less would leave no room for one stream's window, and is more likely a number that has lost its unit.
const MIN_BYTES: usize = 64 << 10;

/// A number of bytes, with or without a unit.
#[derive(Clone, Copy)]
pub struct Size(NonZeroUsize);

pub(super) fn resolve(given: &Choices, file: &Choices) -> CapChoices {
    CapChoices {
        connections: given.max_connections.or(file.max_connections),
        sandbox_connections: given.max_sandbox_connections.or(file.max_sandbox_connections),
        client_connections: given.max_client_connections.or(file.max_client_connections),
        streams: given.max_streams.or(file.max_streams),
        buffer_bytes: given.max_buffer.or(file.max_buffer).map(|size| size.0),
        sandbox_buffer_bytes: given.max_sandbox_buffer.or(file.max_sandbox_buffer).map(|size| size.0),
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let unit: Option<usize> = match unit.trim_start() {
            "" | "b" => Some(1),
            "k" | "kib" => Some(1 << 10),
            "m" | "mib" => Some(1 << 20),
            "g" | "gib" => Some(1 << 30),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        let bytes = unit.and_then(|unit| unit.checked_mul(digits.parse().ok()?));
        let bytes = bytes.filter(|&bytes| bytes >= MIN_BYTES).and_then(NonZeroUsize::new);
        bytes
            .map(Self)
            .ok_or("expected a whole number with its unit, such as 512MiB or 2GiB, and at least 64KiB")
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a size, such as \"512MiB\"")]
        enum Given {
            Bytes(u64),
            Text(String),
        }
        match Given::deserialize(source)? {
            Given::Bytes(bytes) => bytes.to_string().parse(),
            Given::Text(text) => text.parse(),
        }
        .map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_a_whole_number_with_a_unit() {
        for (text, bytes) in [("65536", 1 << 16), ("64k", 1 << 16), (" 2 GiB ", 2 << 30), ("3MB", 3_000_000)]
        {
            assert_eq!(text.parse::<Size>().unwrap().0.get(), bytes, "{text}");
        }
        for text in ["", "512", "0GiB", "-1MiB", "1.5GiB", "MiB", "1TiBs", "99999999999999GiB", "1é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
