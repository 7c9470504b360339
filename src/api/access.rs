//! Who may call the API. A caller can start programs as the daemon's user.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};

use super::peer::Peer;
use crate::error::{Code, Result};
use crate::secret::Secret;

const SEND_THE_KEY: &str =
    "Send `Authorization: Bearer <key>`, with the key from `api-key` in the daemon's state dir.";

pub enum Access {
    /// With `--api-key-file`.
    KeyHolders(Secret),
    /// Programs of the daemon's user or root, and whoever has the generated key.
    OwnerOrKeyHolders(Secret),
}

impl Access {
    pub fn key(&self) -> &Secret {
        let (Self::KeyHolders(key) | Self::OwnerOrKeyHolders(key)) = self;
        key
    }

    /// Whether this peer's `expose` requests need neither the key nor a sandbox's token.
    pub(super) fn trusts(&self, peer: Peer) -> bool {
        matches!(self, Self::OwnerOrKeyHolders(_)) && peer.user.is_some_and(is_owner)
    }

    pub(super) fn check(&self, request: &Request) -> Result<()> {
        let headers = request.headers();
        if offered_keys(headers).any(|offered| self.key().matches(offered)) {
            return Ok(());
        }
        if matches!(self, Self::KeyHolders(_)) {
            return Err(Code::Unauthorized.because(
                "the request has no key, or the wrong one",
                "Send `Authorization: Bearer <key>`, with the key from the daemon's `--api-key-file`.",
            ));
        }

        // A browser runs as its user, but acts for whatever page it shows. A page that has pointed its own
        // name at 127.0.0.1 may send neither of these headers, but cannot hide that name.
        let mut hosts = (headers.get_all(header::HOST).iter().map(|host| host.as_bytes()))
            .chain(request.uri().authority().map(|authority| authority.as_str().as_bytes()));
        let user = request.extensions().get::<Peer>().and_then(|peer| peer.user);
        let cause = if headers.contains_key(header::ORIGIN) || headers.contains_key("sec-fetch-site") {
            "the request comes from a browser, and has no valid key"
        } else if !hosts.all(is_local) {
            "the request's Host is not local, and it has no valid key"
        } else if user.is_none() {
            "the kernel did not say which user is calling, and the request has no valid key"
        } else if !user.is_some_and(is_owner) {
            "the caller is neither the daemon's user nor root, and has no valid key"
        } else {
            return Ok(());
        };
        Err(Code::Forbidden.because(cause, SEND_THE_KEY))
    }
}

fn is_owner(user: u32) -> bool {
    user == 0 || user == rustix::process::geteuid().as_raw()
}

/// At most one from each header, so that one request is not many guesses.
fn offered_keys(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, key) = value.as_bytes().split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then(|| key.trim_ascii())
    });
    bearer.into_iter().chain(headers.get("open-sandbox-api-key").map(|value| value.as_bytes()))
}

/// Names below `localhost` do not count: guests' pages are served from them. Nor does `::ffff:127.0.0.1`, which
/// browsers do not take for loopback: a page that `expose` serves there sends its GETs with no `Sec-Fetch-Site`.
fn is_local(host: &[u8]) -> bool {
    let Ok(authority) = Authority::try_from(host) else { return false };
    let name = authority.host().trim_start_matches('[').trim_end_matches(']');
    let is_loopback = name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    !host.contains(&b'@') && (is_loopback || name.eq_ignore_ascii_case("localhost"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_localhost_itself_are_local() {
        for host in ["localhost", "LocalHost:7700", "127.0.0.1:7700", "127.1.2.3", "[::1]:7700"] {
            assert!(is_local(host.as_bytes()), "{host}");
        }
        for host in [
            "",
            "a.test",
            "web-80.localhost",
            "localhost.a.test",
            "127.0.0.1.a.test",
            "a@localhost",
            "0.0.0.0",
            "[::ffff:127.0.0.1]",
            "[::ffff:7f00:1]:7700",
        ] {
            assert!(!is_local(host.as_bytes()), "{host}");
        }
    }

    #[test]
    fn an_unknown_or_other_user_is_refused() {
        let access = Access::OwnerOrKeyHolders(Secret::generate().unwrap());
        let owner = rustix::process::geteuid().as_raw();
        for (user, allowed) in [(Some(owner), true), (Some(0), true), (Some(owner + 1), false), (None, false)]
        {
            let peer = Peer { user, reached: [127, 0, 0, 1].into() };
            assert_eq!(access.trusts(peer), allowed, "{user:?}");
            let request = Request::builder().extension(peer).body(Default::default()).unwrap();
            assert_eq!(access.check(&request).is_ok(), allowed, "{user:?}");
        }
    }
}
