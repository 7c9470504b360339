//! One rule, from JSON or from a word such as `name:443`.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::address::{self, Guard};
use crate::error::Error;
use crate::limits::MAX_RULE_PORTS;
use crate::name::HOST_NAME;
use crate::target::{self, Target};

const USE_A_HOST_PORT: &str =
    "To reach a service on the host, grant its port: --host-port PORT, or host_ports.";
const PORT_RANGE: &str = "A port is a number from 1 to 65535.";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Allow,
    #[default]
    Deny,
}

/// Always one that can match. It is shown as it was written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written")]
pub struct Rule {
    pub(crate) action: Action,
    #[serde(rename = "target")]
    text: String,
    #[serde(skip)]
    pub(crate) target: Target,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ports: Option<Vec<u16>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule, with an action and a target")]
struct Written {
    action: Action,
    target: String,
    ports: Option<Vec<u16>>,
}

impl TryFrom<Written> for Rule {
    type Error = Error;

    fn try_from(written: Written) -> Result<Self, Error> {
        Self::new(written.action, &written.target, written.ports)
    }
}

impl Rule {
    pub fn new(action: Action, text: &str, ports: Option<Vec<u16>>) -> Result<Self, Error> {
        let text = text.trim();
        let target = Target::parse(text)?;
        match ports.as_deref() {
            Some([]) => {
                return Err(Error::of(
                    text,
                    "has an empty list of ports",
                    "Leave \"ports\" out to mean all.",
                ));
            }
            Some(ports) if ports.contains(&0) => return Err(Error::of(text, "has port 0", PORT_RANGE)),
            Some(ports) if ports.len() > MAX_RULE_PORTS => {
                let fault = format!("has over {MAX_RULE_PORTS} ports");
                return Err(Error::of(text, fault, "Leave \"ports\" out to mean all."));
            }
            _ => {}
        }
        if action == Action::Allow {
            can_be_opened(text, &target)?;
        }
        Ok(Self { action, text: text.into(), target, ports })
    }

    /// Takes a target, with or without `:PORT[,PORT…]`.
    pub fn from_word(action: Action, word: &str) -> Result<Self, Error> {
        let word = word.trim();
        let is_whole = word.contains("://") || word.contains(char::is_whitespace);
        let (text, ports) = if is_whole { (word, None) } else { target::split_ports(word) };
        let ports = ports.map(|ports| {
            let ports: Option<_> = ports.split(',').map(target::number).collect();
            ports.ok_or_else(|| Error::of(word, "has no valid port after its colon", PORT_RANGE))
        });
        Self::new(action, text, ports.transpose()?)
    }
}

fn can_be_opened(text: &str, target: &Target) -> Result<(), Error> {
    let guard = match target {
        Target::Name(name) | Target::Below(name) if name.is_localhost() => Some(address::LOOPBACK),
        Target::Name(name) if name.as_str() == HOST_NAME => Some(address::LOOPBACK),
        Target::Name(_) | Target::Below(_) => None,
        Target::Net(net) => address::fixed_guard(*net)
            .filter(|guard| matches!(guard, Guard::Closed(_)) || !address::is_single(*net)),
    };
    match guard {
        None => Ok(()),
        Some(guard @ Guard::Closed(what)) => {
            let remedy = if guard == address::LOOPBACK { USE_A_HOST_PORT } else { "Remove the rule." };
            Err(Error::of(text, format!("is {what}, which no rule opens"), remedy))
        }
        Some(Guard::NeedsExactRule(what)) => Err(Error::of(
            text,
            format!("is a range, and {what} is opened only by a rule of its own"),
            "Allow each address that is needed.",
        )),
    }
}

/// As in `deny example.com:80,443`.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = if self.action == Action::Allow { "allow" } else { "deny" };
        let Some(ports) = &self.ports else { return write!(f, "{action} {}", self.text) };
        let ports = ports.iter().map(u16::to_string).collect::<Vec<_>>().join(",");
        match self.text.contains(':') && !self.text.contains(['[', '/']) {
            true => write!(f, "{action} [{}]:{ports}", self.text),
            false => write!(f, "{action} {}:{ports}", self.text),
        }
    }
}
