//! An HTTP client's connection, as the caps see it.
//!
//! It names no sandbox until it makes a request, so here it counts only in all and for its address. One that finds no
//! room is still read, for a moment, so that it can be refused in its own protocol.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ringway_http::IpNet;
use ringway_relay::caps::{Cap, Permit, Rank};

use crate::limits::{HURRIED_TIME, MAX_REFUSED_CLIENTS};

static CLIENT_CAP: AtomicUsize = AtomicUsize::new(usize::MAX);
static CLIENTS: Mutex<BTreeMap<IpAddr, usize>> = Mutex::new(BTreeMap::new());
static REFUSED: AtomicUsize = AtomicUsize::new(0);

pub(super) fn set_client_cap(connections: usize) {
    CLIENT_CAP.store(connections, Relaxed);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Standing {
    #[default]
    Welcome,
    /// It has a place that is kept for the visitors of modest sandboxes, and may not dawdle.
    Kept,
    /// It reaches no app.
    Refused(Cap),
}

/// The connection's pipes hold clones. The default is counted nowhere.
#[derive(Clone, Default)]
pub(crate) struct Visit(Arc<Inner>);

#[derive(Default)]
struct Inner {
    standing: Standing,
    has_reached_app: AtomicBool,
    _place: Option<(Permit, Option<Share>)>,
}

impl Visit {
    /// `None` if there is not even room to refuse it.
    pub(crate) fn begin(address: IpAddr, trusted_proxies: &[IpNet]) -> Option<Self> {
        let admitted = client_of(address, trusted_proxies).map(Share::take).transpose().and_then(|share| {
            let welcome = Permit::take(Rank::Common).map(|permit| (Standing::Welcome, permit));
            let (standing, permit) =
                welcome.or_else(|_| Permit::take(Rank::Visitor).map(|permit| (Standing::Kept, permit)))?;
            Ok((standing, Some((permit, share))))
        });
        let (standing, _place) = admitted.unwrap_or_else(|cap| (Standing::Refused(cap.report(None)), None));
        let is_too_many = _place.is_none() && REFUSED.fetch_add(1, Relaxed) >= MAX_REFUSED_CLIENTS;
        let inner = Inner { standing, has_reached_app: AtomicBool::new(false), _place };
        (!is_too_many).then(|| Self(Arc::new(inner)))
    }

    pub(crate) fn standing(&self) -> Standing {
        self.0.standing
    }

    pub(crate) fn is_welcome(&self) -> bool {
        self.standing() == Standing::Welcome
    }

    /// What it gets of a time that a welcome client has.
    pub(crate) fn allowance(&self, time: Duration) -> Duration {
        if self.is_welcome() { time } else { time.min(HURRIED_TIME) }
    }

    /// Until it has, all that it has been sent is ours, and no answer of an app's can be cut with it.
    pub(crate) fn has_reached_app(&self) -> bool {
        self.0.has_reached_app.load(Relaxed)
    }

    pub(crate) fn note_reached_app(&self) {
        if !self.has_reached_app() {
            self.0.has_reached_app.store(true, Relaxed);
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if matches!(self.standing, Standing::Refused(_)) {
            REFUSED.fetch_sub(1, Relaxed);
        }
    }
}

/// Under which address a client is counted. None where many users come from one, and one for a whole IPv6 network.
fn client_of(address: IpAddr, trusted_proxies: &[IpNet]) -> Option<IpAddr> {
    match address.to_canonical() {
        IpAddr::V4(Ipv4Addr::LOCALHOST) | IpAddr::V6(Ipv6Addr::LOCALHOST) => None,
        address if trusted_proxies.iter().any(|network| network.contains(&address)) => None,
        IpAddr::V6(address) => Some(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
        address => Some(address),
    }
}

/// One of an address's connections.
struct Share(IpAddr);

impl Share {
    fn take(client: IpAddr) -> Result<Self, Cap> {
        let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
        let connections = clients.entry(client).or_default();
        if *connections >= CLIENT_CAP.load(Relaxed) {
            return Err(Cap::ClientConnections);
        }
        *connections += 1;
        Ok(Self(client))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
        match clients.get_mut(&self.0) {
            Some(connections @ 2..) => *connections -= 1,
            _ => _ = clients.remove(&self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_counts_as_its_network_or_not_at_all() {
        let proxies = ["198.51.100.0/24".parse().unwrap()];
        for (address, client) in [
            ("127.0.0.1", None),
            ("::ffff:127.0.0.1", None),
            ("::1", None),
            ("::ffff:198.51.100.7", None),
            ("::ffff:192.0.2.1", Some("192.0.2.1")),
            ("2001:db8:0:1:2:3:4:5", Some("2001:db8:0:1::")),
        ] {
            let client = client.map(|client| client.parse().unwrap());
            assert_eq!(client_of(address.parse().unwrap(), &proxies), client, "{address}");
        }
    }
}
