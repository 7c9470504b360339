//! A route as the client sees it and as the app does, and how a URL goes from one view to the other.

use std::net::IpAddr;

use crate::access::{around_signature, link};
use crate::field::Name;
use crate::head::{Request, as_authority};
use crate::route::{Caller, segment};
use crate::site::{Policy, Sites};

/// Who sent a request, and to what name: by our own knowledge, or by a trusted proxy's word.
pub(crate) struct Client<'a> {
    pub(crate) caller: &'a Caller,
    pub(crate) is_trusted: bool,
    pub(crate) address: IpAddr,
    pub(crate) is_https: bool,
    pub(crate) host: &'a str,
    /// What that proxy took off the path.
    pub(crate) prefix: &'a str,
}

impl<'a> Client<'a> {
    pub(crate) fn new(request: &Request<'a>, host: &'a str, caller: &'a Caller, policy: &Policy) -> Self {
        let address = caller.address.to_canonical();
        let is_trusted = policy.trusts(address);
        let mut client = Self { caller, is_trusted, address, is_https: caller.is_tls, host, prefix: "" };
        if is_trusted {
            let first = |name| request.fields.list(name).next();
            client.is_https = first(Name::ForwardedProto)
                .map_or(caller.is_tls, |scheme| matches!(&*scheme.to_ascii_lowercase(), b"https" | b"wss"));
            client.host = first(Name::ForwardedHost).and_then(as_authority).unwrap_or(host);
            let prefix = first(Name::ForwardedPrefix).and_then(|prefix| str::from_utf8(prefix).ok());
            client.prefix = prefix.filter(|prefix| is_root_path(prefix)).unwrap_or("").trim_end_matches('/');
            // Whatever stands before the last untrusted address is that client's own claim.
            let hops: Vec<_> = request.fields.list(Name::ForwardedFor).collect();
            for hop in hops.into_iter().rev() {
                match str::from_utf8(hop).ok().and_then(|hop| hop.parse::<IpAddr>().ok()) {
                    Some(hop) if policy.trusts(client.address) => client.address = hop.to_canonical(),
                    _ => break,
                }
            }
        }
        client
    }
}

pub(crate) struct View {
    pub(crate) is_https: bool,
    /// The client's name for us. It may be empty.
    pub(crate) host: String,
    /// The name that the app is shown, if that is another.
    pub(crate) shown_host: Option<String>,
    /// What stands before the app's path in the client's URLs. The app is shown it up to any signature.
    pub(crate) prefix: String,
    pub(crate) shown_prefix_bytes: usize,
    pub(crate) port: u16,
}

/// Browsers read `//` and `/\` as the start of a host.
fn is_root_path(url: &str) -> bool {
    url.starts_with('/') && !url[1..].starts_with(['/', '\\'])
}

/// An absolute URL's parts: whether it is `https`, its authority, and the rest.
fn split_url(url: &str) -> Option<(bool, &str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let is_https = scheme.eq_ignore_ascii_case("https");
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    (is_https || scheme.eq_ignore_ascii_case("http")).then_some((is_https, authority, rest))
}

fn is_same_authority(is_https: bool, one: &str, other: &str) -> bool {
    let default = if is_https { ":443" } else { ":80" };
    let [one, other] = [one, other].map(|authority| authority.strip_suffix(default).unwrap_or(authority));
    !one.is_empty() && one.eq_ignore_ascii_case(other)
}

/// `url` without its signature, if it is a signed route to any sandbox.
fn without_signature(url: &str, sites: &dyn Sites) -> Option<String> {
    let (.., path) = split_url(url)?;
    let (before, after) = around_signature(path)?;
    sites.find(segment(before)?.0)?;
    Some(format!("{}{before}{after}", &url[..url.len() - path.len()]))
}

impl View {
    pub(crate) fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub(crate) fn shown_prefix(&self) -> &str {
        &self.prefix[..self.shown_prefix_bytes]
    }

    /// The rest of `url`, if it starts with the origin of `host`. Somebody may have ended TLS before us, so
    /// `https` is always that origin; `http` is not, once we know better.
    pub(crate) fn after_origin<'a>(is_https: bool, host: &str, url: &'a [u8]) -> Option<&'a str> {
        let (url_is_https, authority, rest) = split_url(str::from_utf8(url).ok()?)?;
        (url_is_https >= is_https && is_same_authority(url_is_https, authority, host)).then_some(rest)
    }

    /// An `Origin` or a `Referer` as the app should see it: ours is mapped, and no credential is left in any.
    pub(crate) fn inward(&self, url: &[u8], sites: &dyn Sites) -> Vec<u8> {
        let text = String::from_utf8_lossy(url);
        let mapped = Self::after_origin(self.is_https, &self.host, text.as_bytes()).map(|rest| {
            let signed = rest.strip_prefix(&self.prefix).map(|after| (self.shown_prefix(), after));
            let (before, after) = signed.unwrap_or((rest, ""));
            match &self.shown_host {
                Some(host) => format!("{}://{host}{before}{after}", self.scheme()),
                None => format!("{}{before}{after}", &text[..text.len() - rest.len()]),
            }
        });
        let mapped = mapped.as_deref().unwrap_or(&text);
        match link::without_token(without_signature(mapped, sites).as_deref().unwrap_or(mapped)) {
            changed if changed != text => changed.into_owned().into_bytes(),
            _ => url.into(),
        }
    }

    /// The client's URL for the app's `path`, with its origin if it has one.
    fn public_url(&self, is_https: bool, path: &str) -> String {
        let scheme = if is_https { "https" } else { self.scheme() };
        match &*self.host {
            "" => self.relative_url(path),
            host => format!("{scheme}://{host}{}", self.public_path(path)),
        }
    }

    /// The same with no origin, which is right even if somebody has ended TLS before us and not said so.
    pub(crate) fn relative_url(&self, path: &str) -> String {
        match self.public_path(path) {
            path if is_root_path(&path) => path,
            // `/.` keeps a path that starts with two slashes from being read as a host.
            path => format!("/./{}", path.strip_prefix('/').unwrap_or(&path)),
        }
    }

    /// An app that knows its prefix has put it there itself.
    fn public_path(&self, path: &str) -> String {
        let is_whole = |rest: &&str| rest.is_empty() || rest.starts_with(['/', '?', '#']);
        let after = |prefix: &str| path.strip_prefix(prefix).filter(is_whole);
        match after(&self.prefix).or_else(|| after(self.shown_prefix())) {
            Some(rest) if !path.is_empty() => format!("{}{rest}", self.prefix),
            _ => format!("{}{}{path}", self.prefix, if path.starts_with('/') { "" } else { "/" }),
        }
    }

    /// A `Location` as the client should see it, unless it can stay as it is.
    pub(crate) fn outward(&self, location: &[u8]) -> Option<String> {
        let location = str::from_utf8(location).ok()?;
        if is_root_path(location) {
            return (!self.prefix.is_empty()).then(|| self.public_path(location));
        }
        let absolute = location.starts_with("//").then(|| format!("http:{location}"));
        let (is_https, authority, rest) = split_url(absolute.as_deref().unwrap_or(location))?;
        let names = |host: &str| is_same_authority(is_https, authority, host);
        let is_loopback = |host| names(&format!("{host}:{}", self.port));
        if ["localhost", "127.0.0.1", "[::1]", "0.0.0.0", "[::]"].into_iter().any(is_loopback) {
            return Some(self.public_url(false, rest));
        }
        // The app has built it from the name that it was shown, and may know of neither prefix nor TLS.
        let is_changed = self.shown_host.is_some() || !self.prefix.is_empty() || self.is_https && !is_https;
        (is_changed && names(self.shown_host.as_ref().unwrap_or(&self.host)))
            .then(|| self.public_url(is_https, rest))
    }
}
