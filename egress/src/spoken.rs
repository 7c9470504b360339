//! The name that a connection gives for its server.

use std::net::IpAddr;

use crate::limits::MAX_QUOTED_CHARS;
use crate::name::Name;
use crate::target;

/// Where the name stood: in a TLS hello, or in an HTTP request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spoken {
    Tls,
    Http,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Said {
    Name(Name),
    Address(IpAddr),
    /// HTTP allows an empty `Host`.
    Nothing,
    /// Its start, escaped.
    Garbage(String),
}

impl Said {
    pub fn parse(spoken: Spoken, bytes: &[u8]) -> Self {
        if bytes.is_empty() {
            return Self::Nothing;
        }
        let host = str::from_utf8(bytes).ok().and_then(|text| match (spoken, target::split_ports(text)) {
            (Spoken::Http, (host, Some(port))) => {
                port.bytes().all(|byte| byte.is_ascii_digit()).then_some(host)
            }
            _ => Some(text),
        });
        let said = host.and_then(|host| match target::unbracketed(host).parse::<IpAddr>() {
            Ok(address) => Some(Self::Address(address.to_canonical())),
            Err(_) => Name::parse(host.as_bytes()).ok().map(Self::Name),
        });
        said.unwrap_or_else(|| {
            // What follows a host in a URL may be a secret, and so may what comes before an `@`.
            let host = bytes.split(|byte| b"/?".contains(byte)).next().unwrap_or_default();
            let host = host.rsplit(|byte| *byte == b'@').next().unwrap_or_default();
            Self::Garbage(host[..host.len().min(MAX_QUOTED_CHARS)].escape_ascii().to_string())
        })
    }

    pub fn text(&self) -> String {
        match self {
            Self::Name(name) => name.to_string(),
            Self::Address(address) => address.to_string(),
            Self::Nothing => String::new(),
            Self::Garbage(text) => text.clone(),
        }
    }
}
