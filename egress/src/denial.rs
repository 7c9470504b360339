//! What was refused, and by which rule.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

use crate::address::Guard;
use crate::name::Name;
use crate::rule::{Action, Rule};
use crate::spoken::Spoken;

/// All of its text is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Denial {
    pub kind: Kind,
    /// The name that was asked for or spoken, or the latest that resolved to the address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    pub rule: Reason,
    /// Denials that were not reported: repeats of this one, and any that were over the rate.
    pub suppressed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Dns,
    Tcp,
    Udp,
    Tls,
    Http,
    HostPort,
    Cap,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Reason {
    pub source: Source,
    pub text: String,
    /// In `deny.always`, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    /// In the policy's `egress`, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<usize>,
    #[serde(skip)]
    yields_to_exact_rule: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    #[serde(rename = "defaultAction")]
    DefaultAction,
    Policy,
    #[serde(rename = "deny.always")]
    DenyAlways,
    HostPorts,
    Guard,
    Cap,
}

impl From<Spoken> for Kind {
    fn from(spoken: Spoken) -> Self {
        if spoken == Spoken::Tls { Self::Tls } else { Self::Http }
    }
}

impl Reason {
    pub(crate) fn new(source: Source, text: impl Into<String>) -> Self {
        Self { source, text: text.into(), line: None, index: None, yields_to_exact_rule: false }
    }

    pub(crate) fn guard(guard: Guard) -> Self {
        match guard {
            Guard::Closed(what) => Self::new(Source::Guard, what),
            Guard::NeedsExactRule(what) => Self {
                yields_to_exact_rule: true,
                ..Self::new(Source::Guard, format!("{what}, which needs a rule of its own"))
            },
        }
    }

    pub(crate) fn malformed() -> Self {
        Self::new(Source::Guard, "not a host name")
    }
}

impl Denial {
    pub(crate) fn new(kind: Kind, name: Option<String>, to: Option<SocketAddr>, rule: Reason) -> Self {
        Self { kind, name, address: to.map(|to| to.ip()), port: to.map(|to| to.port()), rule, suppressed: 0 }
    }

    /// The flag of `ringway run` that would allow it, if one would, ready for a shell.
    pub fn flag(&self) -> Option<String> {
        let word = match (self.rule.source, &self.name, self.port) {
            (Source::HostPorts, _, port) => return Some(format!("--host-port {}", port?)),
            (Source::DefaultAction, Some(name), port) => {
                let name = Name::parse(name.as_bytes()).ok()?;
                port.map_or_else(|| name.to_string(), |port| format!("{name}:{port}"))
            }
            (source, _, port) if source == Source::DefaultAction || self.rule.yields_to_exact_rule => {
                SocketAddr::new(self.address?, port?).to_string()
            }
            _ => return None,
        };
        Rule::from_word(Action::Allow, &word).ok()?;
        Some(match word.as_bytes()[0] {
            b'[' => format!("--allow '{word}'"),
            b'-' => format!("--allow={word}"),
            _ => format!("--allow {word}"),
        })
    }
}

/// As in `denied TCP to 192.0.2.7:22 (example.com) by the default action`.
impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, port) = (self.name.as_deref().unwrap_or_default(), self.port.unwrap_or_default());
        let to = self.address.map(|address| SocketAddr::new(address, port).to_string()).unwrap_or_default();
        let known_as = if name.is_empty() { String::new() } else { format!(" ({name})") };
        match self.kind {
            Kind::Dns => write!(f, "denied a lookup of {name}"),
            Kind::Tcp => write!(f, "denied TCP to {to}{known_as}"),
            Kind::Udp => write!(f, "denied UDP to {to}{known_as}"),
            Kind::Tls if self.name.is_none() => write!(f, "denied TLS to {to}"),
            Kind::Http if self.name.is_none() => write!(f, "denied HTTP to {to}"),
            Kind::Tls => write!(f, "denied TLS for \"{name}\" at {to}"),
            Kind::Http => write!(f, "denied HTTP for \"{name}\" at {to}"),
            Kind::HostPort => write!(f, "denied host port {port}"),
            Kind::Cap => f.write_str("held back"),
        }?;
        let Reason { text, line, index, .. } = &self.rule;
        match self.rule.source {
            Source::DefaultAction => f.write_str(" by the default action"),
            Source::Policy => write!(f, " by the rule egress[{}] ({text})", index.unwrap_or_default()),
            Source::DenyAlways => write!(f, " by deny.always, line {} ({text})", line.unwrap_or_default()),
            Source::HostPorts | Source::Guard => write!(f, ": it is {text}"),
            Source::Cap => write!(f, " by the cap on {text}"),
        }?;
        match self.suppressed {
            0 => Ok(()),
            more => write!(f, ", and {more} more not shown"),
        }
    }
}
