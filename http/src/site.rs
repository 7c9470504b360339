//! What routes lead to, and the operator's choices about them.

use std::net::IpAddr;

use ipnet::IpNet;
use ring::hmac;

use crate::access::Throttle;

#[derive(Clone)]
pub struct Policy {
    /// Previews are `<id>-<port>.<domain>`. In lower case.
    pub domain: String,
    /// Peers whose `X-Forwarded-*` fields are believed.
    pub trusted_proxies: Vec<IpNet>,
    /// It opens the expose route, and never reaches a guest.
    pub api_key: Option<String>,
}

impl Default for Policy {
    fn default() -> Self {
        Self { domain: "localhost".into(), trusted_proxies: Vec::new(), api_key: None }
    }
}

impl Policy {
    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }
}

/// Where a guest is served. No later guest has the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub core: usize,
    pub guest: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Mock,
    Starting,
    Guest(Place),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SiteOptions {
    pub secure_access: bool,
    /// Show the app `localhost:<port>` as its name.
    pub rewrite_host: bool,
    pub keep_prefix: bool,
}

/// One sandbox, as its routes see it. Its links are signed with its token, so they end with that.
pub struct Site {
    pub(crate) id: String,
    pub(crate) token: String,
    pub(crate) key: hmac::Key,
    pub(crate) options: SiteOptions,
    pub(crate) backend: Backend,
    pub(crate) throttle: Throttle,
}

impl Site {
    pub fn new(id: &str, token: &str, options: SiteOptions, backend: Backend) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes());
        Self { id: id.into(), token: token.into(), key, options, backend, throttle: Throttle::default() }
    }

    pub fn id(&self) -> &str {
        &self.id
    }
}

/// The route table.
pub trait Sites {
    fn find(&self, id: &str) -> Option<&Site>;
}

impl<const N: usize> Sites for [Site; N] {
    fn find(&self, id: &str) -> Option<&Site> {
        self.iter().find(|site| site.id == id)
    }
}
