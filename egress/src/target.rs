//! What a rule is about.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use crate::error::Error;
use crate::limits::MAX_TARGET_BYTES;
use crate::name::Name;

const FORMS: &str = "Write a name, *.suffix, an IP address or a CIDR range.";

/// Two spellings of one target are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Name(Name),
    /// Every name below this one, at any depth.
    Below(Name),
    Net(IpNet),
}

impl Target {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let fail = |fault: &str, remedy: &str| Err(Error::of(text, fault, remedy));
        if text.is_empty() {
            return fail("is empty", FORMS);
        } else if text.len() > MAX_TARGET_BYTES {
            return fail("is too long", FORMS);
        } else if text.contains("://") {
            return fail("is a URL", "Write its host alone, with no scheme and no path.");
        } else if text.contains(char::is_whitespace) {
            return fail("has a space in it", "Give each target a rule, a flag or a line of its own.");
        } else if text == "*" {
            return fail(
                "stands for everything, which is the default action's job",
                "Set defaultAction, or pass --allow '*' with no port. For all addresses write 0.0.0.0/0 and ::/0.",
            );
        }

        let (host, prefix) = text.split_once('/').map_or((text, None), |(host, prefix)| (host, Some(prefix)));
        if split_ports(text).1.is_some() {
            fail("has a port in it", "Put the port in the rule's \"ports\" array.")
        } else if let Ok(address) = unbracketed(host).parse() {
            net(address, prefix).map(Self::Net).ok_or_else(|| {
                let remedy = "Write 0 to 32 after an IPv4 address, and 0 to 128 after an IPv6 one.";
                Error::of(text, "has no valid prefix length", remedy)
            })
        } else if host.contains(':') && host.contains('%') {
            fail("has a zone", "Write the address without its % and what follows.")
        } else if host.contains(':') {
            fail("is not an IPv6 address", FORMS)
        } else {
            let target = named(host).map_err(|(fault, remedy)| Error::of(text, fault, remedy))?;
            match prefix {
                Some(_) => fail("has a path", "Write the host alone: a rule cannot see paths."),
                None => Ok(target),
            }
        }
    }
}

/// Parts `name:443`, `[::1]:443` and `10.0.0.0/8:443`. The last group of a bare IPv6 address is no port.
pub fn split_ports(word: &str) -> (&str, Option<&str>) {
    match word.rsplit_once(':') {
        Some((host, ports)) if !host.contains(':') || host.ends_with(']') || host.contains('/') => {
            (host, Some(ports))
        }
        _ => (word, None),
    }
}

pub fn unbracketed(host: &str) -> &str {
    let inner = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    inner.filter(|inner| inner.contains(':')).unwrap_or(host)
}

/// Digits alone: `parse` would take a sign too.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
}

fn net(address: IpAddr, prefix: Option<&str>) -> Option<IpNet> {
    let net = match prefix {
        Some(prefix) => IpNet::new(address, number(prefix)?).ok()?.trunc(),
        None => address.into(),
    };
    match (net, net.addr().to_canonical()) {
        (IpNet::V6(_), IpAddr::V4(mapped)) => {
            Ipv4Net::new(mapped, net.prefix_len().checked_sub(96)?).ok().map(IpNet::V4)
        }
        _ => Some(net),
    }
}

fn named(text: &str) -> Result<Target, (&'static str, &'static str)> {
    let (rest, is_wildcard) = text.strip_prefix("*.").map_or((text, false), |rest| (rest, true));
    if rest.contains('*') {
        return Err(("has a * that is not its whole first label", "Write *.suffix, as in *.example.com."));
    } else if text.starts_with('.') {
        return Err(("starts with a dot", "Write *.suffix for the names below a domain."));
    }
    let ascii = match rest.is_ascii() {
        true => rest.to_owned(),
        false => idna::domain_to_ascii(rest).map_err(|_| ("is not a valid international name", FORMS))?,
    };
    let name = Name::parse(ascii.as_bytes()).map_err(|fault| (fault, FORMS))?;
    // Programs read such a name as an address, each in its own way, and never look it up.
    let last = name.last_label();
    let is_hex = last.strip_prefix("0x").is_some_and(|digits| digits.bytes().all(|b| b.is_ascii_hexdigit()));
    if is_hex || last.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err((
            "is neither a name nor a plain IP address",
            "Write an IPv4 address as four decimal numbers up to 255, with no leading zeros.",
        ));
    }
    Ok(if is_wildcard { Target::Below(name) } else { Target::Name(name) })
}
