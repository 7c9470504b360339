//! Who may use a route.

pub(crate) mod link;
mod signature;
mod throttle;

use std::time::Duration;

use subtle::ConstantTimeEq;

use self::link::Link;
pub(crate) use self::signature::{Signature, around_signature};
pub(crate) use self::throttle::Throttle;
use crate::admit::Context;
use crate::field::{self, Name};
use crate::head::Request;
use crate::refusal::Refusal;
use crate::route::{Door, Naming, Route};
use crate::site::Site;
use crate::view::{Client, View};

/// Other previews can plant cookies of our name, but each costs a hash to check.
const MAX_COOKIES_CHECKED: usize = 8;

/// One request at one sandbox's gate.
pub(crate) struct Gate<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) site: &'a Site,
    pub(crate) context: &'a Context<'a>,
    pub(crate) client: &'a Client<'a>,
}

#[derive(Default)]
pub(crate) struct Grant<'a> {
    /// The visitor may use every port, and so may know which listen.
    pub(crate) is_whole: bool,
    /// A link in the query, which is good for this port.
    pub(crate) link: Option<Link<'a>>,
    /// What follows a signature in the path.
    pub(crate) after_signature: Option<&'a str>,
}

fn matches(secret: &str, offered: &[u8]) -> bool {
    secret.as_bytes().ct_eq(offered).into()
}

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    field::strip_prefix(authorization, "Bearer ").map(<[u8]>::trim_ascii)
}

impl<'a> Gate<'a> {
    /// Whether this `Authorization` is ours, and so not for the app.
    pub(crate) fn owns(&self, authorization: &[u8]) -> bool {
        bearer(authorization).is_some_and(|it| matches(&self.site.token, it) || self.is_api_key(it))
    }

    fn is_api_key(&self, offered: &[u8]) -> bool {
        self.context.policy.api_key.as_ref().is_some_and(|key| matches(key, offered))
    }

    pub(crate) fn check(&self, route: &Route<'a>) -> Result<Grant<'a>, Refusal> {
        let (fields, door) = (self.request.fields, &self.client.caller.door);
        let is_open = !self.site.options.secure_access && !matches!(door, Door::Api { is_trusted: false });
        let has_token = match fields.first(Name::SecureAccess).filter(|_| !is_open) {
            Some(offered) if !matches(&self.site.token, offered) => return Err(Refusal::bad_credential()),
            offered => offered.is_some(),
        };
        // An app's own `Authorization` may stand beside ours.
        let bearers = || fields.all(Name::Authorization).take(2).filter_map(bearer);
        let has_key = || bearers().chain(fields.first(Name::ApiKey)).any(|it| self.is_api_key(it));
        let is_whole = is_open
            || has_token
            || bearers().any(|offered| matches(&self.site.token, offered))
            || matches!(door, Door::Api { .. }) && has_key();

        let opens = |link: &Link<'_>| link.id == self.site.id && link.port == route.port;
        let token = link::token_in_query(route.rest);
        let link = token.and_then(|token| self.verify(token));
        let is_for_another = link.as_ref().is_some_and(|link| !opens(link));
        let mut grant = Grant { is_whole, link: link.filter(opens), after_signature: None };

        let is_in = is_whole || grant.link.is_some();
        if self.check_signature(route, is_in, &mut grant)? || is_in {
            return Ok(grant);
        }
        if is_for_another {
            return Err(Refusal::link_for_another());
        }
        let mut refusal = token.map(|_| Refusal::bad_credential as fn() -> Refusal);
        let cookies = fields.all(Name::Cookie).flat_map(link::cookie_pairs).filter_map(link::our_cookie);
        // Prefix routes share one origin, where any preview's page could use any cookie.
        for cookie in cookies.filter(|_| route.naming == Naming::Host).take(MAX_COOKIES_CHECKED) {
            match str::from_utf8(cookie).ok().and_then(|token| self.verify(token)) {
                Some(link) if !opens(&link) => refusal = Some(Refusal::link_for_another),
                Some(_) if self.is_foreign() => return Err(Refusal::foreign_page()),
                Some(_) => return Ok(grant),
                None => refusal = refusal.or(Some(Refusal::bad_credential)),
            }
        }
        Err(refusal.unwrap_or(Refusal::no_credential)())
    }

    fn now(&self) -> Duration {
        self.context.now.duration_since(std::time::UNIX_EPOCH).unwrap_or_default()
    }

    fn verify(&self, token: &'a str) -> Option<Link<'a>> {
        Link::verify(token, self.context.sites, self.now().as_secs())
    }

    /// Whether the route is signed. For a visitor who `is_in` already, a path that only looks signed is the app's.
    fn check_signature(
        &self,
        route: &Route<'a>,
        is_in: bool,
        grant: &mut Grant<'a>,
    ) -> Result<bool, Refusal> {
        let in_path = Signature::split(route.rest).filter(|_| route.naming == Naming::Uri);
        let Some(signature) = route.signature.or(in_path.map(|(signature, _)| signature)) else {
            return Ok(false);
        };
        let is_right = || signature.is_right(self.site, route.port);
        let outcome = match grant.is_whole {
            // There is nothing more to gain by guessing.
            true => Some(is_right()),
            false => self.site.throttle.guess(self.client.address, self.now(), is_right),
        };
        match outcome {
            Some(true) if signature.expires_unix > self.now().as_secs() => {
                grant.after_signature = in_path.map(|(_, rest)| rest);
                Ok(true)
            }
            Some(false) | None if is_in && in_path.is_some() => Ok(false),
            Some(_) => Err(Refusal::bad_credential()),
            None => Err(Refusal::too_many_guesses()),
        }
    }

    /// Whether another origin's page made the browser send this. Previews are one *site*, so `SameSite` does not
    /// keep them apart. Such a page may only lead the visitor here.
    fn is_foreign(&self) -> bool {
        let fields = self.request.fields;
        let fetch_site = fields.first(Name::FetchSite);
        let is_marked = fetch_site.is_some_and(|site| !matches!(site, b"same-origin" | b"none"));
        let is_read = self.request.is_safe() && !self.request.upgrades();
        if let Some(mode) = fields.first(Name::FetchMode).filter(|_| is_read) {
            return is_marked && mode != b"navigate";
        }
        // A page that withholds its referrer sends `null` even to itself.
        let is_own = |origin: &[u8]| {
            View::after_origin(self.client.is_https, self.client.host, origin).is_some_and(str::is_empty)
                || origin == b"null" && fetch_site == Some(b"same-origin")
        };
        // Without TLS nothing is marked. A navigation then has no `Origin`, and a script's fetch has one.
        is_marked && !is_read || !fields.all(Name::Origin).all(is_own)
    }
}
