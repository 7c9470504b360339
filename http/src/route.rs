//! Which sandbox and port a request names.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use crate::access::Signature;
use crate::field::{self, Name};
use crate::head::{Request, split_target};
use crate::refusal::Refusal;
use crate::site::Place;

/// The kind of listener that a client came by.
#[derive(Clone, Debug)]
pub enum Door {
    Gateway,
    /// Unless the caller is trusted, the expose route needs a credential for any sandbox.
    Api {
        is_trusted: bool,
    },
    /// A sandbox's own. Without a port it serves `/proxy/{port}/…`.
    Own {
        id: Arc<str>,
        place: Place,
        port: Option<u16>,
    },
}

#[derive(Clone, Debug)]
pub struct Caller {
    pub address: IpAddr,
    pub door: Door,
    pub is_tls: bool,
    /// Its requests were HTTP/2 streams, whose connection has timeouts of its own.
    pub is_http2: bool,
}

pub(crate) struct Route<'a> {
    pub(crate) id: Cow<'a, str>,
    pub(crate) port: u16,
    /// The part of the path that named them, and the rest of the target.
    pub(crate) prefix: &'a str,
    pub(crate) rest: &'a str,
    pub(crate) naming: Naming,
    /// From a name. One in a path may as well be the app's own two segments, and stays in `rest`.
    pub(crate) signature: Option<Signature>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Naming {
    /// The one way that gives a preview an origin of its own.
    Host,
    Header,
    /// The gateway's `/<id>/<port>`.
    Uri,
    Door,
}

pub(crate) enum Found<'a> {
    Route(Route<'a>),
    Health,
}

/// Whether the API's listener leaves this request target to the data plane.
pub fn is_expose(target: &[u8]) -> bool {
    str::from_utf8(target).is_ok_and(|target| split_expose(split_target(target).1).is_some())
}

/// The id, and what follows `/expose`.
fn split_expose(target: &str) -> Option<(&str, &str)> {
    let (id, rest) = segment(target.strip_prefix("/v1/sandboxes")?)?;
    Some((id, rest.strip_prefix("/expose").filter(|rest| rest.starts_with('/'))?))
}

/// The path's first segment, and the rest of the target.
pub(crate) fn segment(target: &str) -> Option<(&str, &str)> {
    let path = target.strip_prefix('/')?;
    Some(path.split_at(path.bytes().position(|byte| matches!(byte, b'/' | b'?')).unwrap_or(path.len())))
}

pub(crate) fn port(text: &str) -> Option<u16> {
    field::number(text.as_bytes(), 10)?.try_into().ok().filter(|_| !text.starts_with('0'))
}

pub(crate) fn find<'a>(
    request: &Request<'a>,
    host: &'a str,
    door: &'a Door,
    domain: &str,
) -> Result<Found<'a>, Refusal> {
    let target = request.target;
    let by_path = |id: &'a str, from_port: &'a str, naming| {
        let (text, rest) = segment(from_port)?;
        let prefix = &target[..target.len() - rest.len()];
        Some(Route { id: id.into(), port: port(text)?, prefix, rest, naming, signature: None })
    };
    let (route, form) = match door {
        Door::Api { .. } => {
            let route = split_expose(target).and_then(|(id, rest)| by_path(id, rest, Naming::Door));
            (route, "Use /v1/sandboxes/<id>/expose/<port>/.")
        }
        Door::Own { id, port: Some(port), .. } => {
            let (id, port, naming) = (Cow::Borrowed(&**id), *port, Naming::Door);
            return Ok(Found::Route(Route { id, port, prefix: "", rest: target, naming, signature: None }));
        }
        Door::Own { id, port: None, .. } => {
            let route = target.strip_prefix("/proxy").and_then(|rest| by_path(id, rest, Naming::Door));
            (route, "Use /proxy/<port>/.")
        }
        Door::Gateway if request.fields.has(Name::IngressTo) => {
            let mut names = request.fields.all(Name::IngressTo);
            let name = names.next().filter(|_| names.next().is_none()).and_then(|it| str::from_utf8(it).ok());
            let route = name.and_then(|name| by_name(name, target, Naming::Header));
            (route, "Send one `OpenSandbox-Ingress-To: <id>-<port>`.")
        }
        Door::Gateway => match preview_label(host, domain) {
            Some(label) => (by_name(label, target, Naming::Host), "Use a host name that starts <id>-<port>."),
            None if segment(target)
                .is_some_and(|(first, rest)| first == "status.ok" && !rest.starts_with('/')) =>
            {
                return Ok(Found::Health);
            }
            None => {
                let route = segment(target).and_then(|(id, rest)| by_path(id, rest, Naming::Uri));
                return route.map(Found::Route).ok_or_else(|| {
                    Refusal::no_route(format!(
                        "Use the host name <id>-<port>.{domain}, the path /<id>/<port>/, or the header \
                         `OpenSandbox-Ingress-To: <id>-<port>`."
                    ))
                });
            }
        },
    };
    route.map(Found::Route).ok_or_else(|| Refusal::no_route(form.into()))
}

/// The first label of a host below the domain, if it is meant as a preview's. The gateway's own name may lie there
/// too.
fn preview_label<'a>(host: &'a str, domain: &str) -> Option<&'a str> {
    let name = host.split(':').next()?;
    let (label, parent) = name.strip_suffix('.').unwrap_or(name).split_once('.')?;
    let ends_in_number = label.rsplit_once('-')?.1.bytes().all(|byte| byte.is_ascii_digit());
    let is_signed = || split_signed(label).is_some();
    (parent.eq_ignore_ascii_case(domain) && (ends_in_number || is_signed())).then_some(label)
}

/// `<id>-<port>`, and the signature that follows it.
fn split_signed(name: &str) -> Option<(&str, Signature)> {
    let (rest, signature) = name.rsplit_once('-')?;
    let (rest, expiry) = rest.rsplit_once('-')?;
    Some((rest, Signature::parse(expiry, signature)?)).filter(|_| split_name(rest).is_some())
}

fn split_name(name: &str) -> Option<(&str, u16)> {
    let (id, text) = name.rsplit_once('-').filter(|(id, _)| !id.is_empty())?;
    Some((id, port(text)?))
}

fn by_name<'a>(name: &'a str, target: &'a str, naming: Naming) -> Option<Route<'a>> {
    let (name, signature) = split_signed(name).map_or((name, None), |(name, it)| (name, Some(it)));
    let (id, port) = split_name(name)?;
    let has_capitals = id.bytes().any(|byte| byte.is_ascii_uppercase());
    let id = if has_capitals { id.to_ascii_lowercase().into() } else { id.into() };
    Some(Route { id, port, prefix: "", rest: target, naming, signature })
}
