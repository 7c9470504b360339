//! A preview link's token, `rw1.<id>.<port>.<expiry>.<MAC>`, and the two places where it travels.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;

use crate::site::{Site, Sites};

/// A `token` parameter that starts otherwise is the app's.
const PARAMETER: &str = "token=rw1.";

const COOKIE: &str = "ringway_preview";

/// With this before its name, a browser takes a cookie only from the very host, and only over TLS.
const HOST_ONLY: &str = "__Host-";

/// What a token that is sound and in date opens.
pub(crate) struct Link<'a> {
    pub(crate) token: &'a str,
    pub(crate) id: &'a str,
    pub(crate) port: u16,
    seconds_left: u64,
}

impl Site {
    pub fn preview_token(&self, port: u16, expires_unix: u64) -> String {
        let claim = format!("rw1.{}.{port}.{expires_unix}", self.id);
        format!("{claim}.{}", URL_SAFE_NO_PAD.encode(hmac::sign(&self.key, claim.as_bytes())))
    }
}

impl<'a> Link<'a> {
    pub(crate) fn verify(token: &'a str, sites: &dyn Sites, now_unix: u64) -> Option<Self> {
        let (claim, mac) = token.rsplit_once('.')?;
        let mut parts = claim.strip_prefix("rw1.")?.split('.');
        let (id, port, expires_unix) = (parts.next()?, parts.next()?, parts.next()?.parse::<u64>().ok()?);
        // This compares in constant time.
        hmac::verify(&sites.find(id)?.key, claim.as_bytes(), &URL_SAFE_NO_PAD.decode(mac).ok()?).ok()?;
        let seconds_left = expires_unix.checked_sub(now_unix).filter(|&seconds| seconds > 0)?;
        Some(Self { token, id, port: port.parse().ok()?, seconds_left })
    }

    /// The value of `Set-Cookie`. Over TLS it also works in another site's frame, for that site alone.
    pub(crate) fn cookie(&self, is_https: bool) -> String {
        let (prefix, reach) = match is_https {
            true => (HOST_ONLY, "Secure; SameSite=None; Partitioned"),
            false => ("", "SameSite=Lax"),
        };
        format!("{prefix}{COOKIE}={}; Path=/; Max-Age={}; HttpOnly; {reach}", self.token, self.seconds_left)
    }
}

fn parameters(target: &str) -> impl Iterator<Item = &str> {
    target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'))
}

pub(crate) fn token_in_query(target: &str) -> Option<&str> {
    parameters(target).find(|it| it.starts_with(PARAMETER)).map(|parameter| &parameter["token=".len()..])
}

/// A target or a URL with our parameter taken out, and every other byte as it was.
pub(crate) fn without_token(target: &str) -> Cow<'_, str> {
    let Some((path, _)) = target.split_once('?').filter(|_| token_in_query(target).is_some()) else {
        return target.into();
    };
    let kept: Vec<_> = parameters(target).filter(|parameter| !parameter.starts_with(PARAMETER)).collect();
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")).into() }
}

/// The value of a `name=value` pair, if that is our cookie.
pub(crate) fn our_cookie(pair: &[u8]) -> Option<&[u8]> {
    // A cookie with no name is sent back as its value alone, which may be spelt like a pair.
    let pair = pair.trim_ascii();
    let pair = pair.strip_prefix(b"=").unwrap_or(pair).trim_ascii_start();
    let rest = pair.strip_prefix(HOST_ONLY.as_bytes()).unwrap_or(pair).strip_prefix(COOKIE.as_bytes())?;
    rest.trim_ascii_start().strip_prefix(b"=")
}

pub(crate) fn cookie_pairs(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&byte| byte == b';')
}

/// A `Cookie` field's value with ours taken out.
pub(crate) fn without_cookie(value: &[u8]) -> Cow<'_, [u8]> {
    if !cookie_pairs(value).any(|pair| our_cookie(pair).is_some()) {
        return value.into();
    }
    let kept: Vec<_> = cookie_pairs(value).filter(|pair| our_cookie(pair).is_none()).collect();
    kept.join(&b';').trim_ascii().to_vec().into()
}
