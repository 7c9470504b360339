//! The addresses that a sandbox's names have resolved to.
//!
//! These are facts and not grants: each decision asks the rules about the names again, so a change needs no clean-up.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::limits::{MAX_NAMES_PER_ADDRESS, MAX_REMEMBERED, MAX_TTL_SECONDS, MIN_TTL_SECONDS};
use crate::name::Name;

/// A name that was asked for, and the CNAMEs that it led through.
#[derive(Debug, PartialEq, Eq)]
pub struct Chain {
    pub name: Name,
    pub aliases: Vec<Name>,
}

struct Fact {
    address: IpAddr,
    chain: Arc<Chain>,
    expires: Instant,
}

#[derive(Default)]
pub struct Memory {
    /// By serial number, so the oldest is first.
    facts: BTreeMap<u64, Fact>,
    by_address: HashMap<IpAddr, Vec<u64>>,
    by_expiry: BTreeSet<(Instant, u64)>,
    serial: u64,
}

impl Memory {
    /// When there is no room, what was resolved longest ago goes.
    pub fn remember(&mut self, chain: &Arc<Chain>, address: IpAddr, ttl_seconds: u32, now: Instant) {
        while let Some(&(_, serial)) = self.by_expiry.first().filter(|(expires, _)| *expires <= now) {
            self.forget(serial);
        }
        let address = address.to_canonical();
        let life = Duration::from_secs(ttl_seconds.clamp(MIN_TTL_SECONDS, MAX_TTL_SECONDS).into());
        let mut expires = now + life;

        let known = self.by_address.get(&address).map_or(&[][..], Vec::as_slice);
        if let Some(&same) = known.iter().find(|serial| self.facts[serial].chain == *chain) {
            expires = expires.max(self.facts[&same].expires);
            self.forget(same);
        } else if known.len() >= MAX_NAMES_PER_ADDRESS {
            self.forget(known[0]);
        } else if let Some(&oldest) = self.facts.keys().next().filter(|_| self.facts.len() >= MAX_REMEMBERED)
        {
            self.forget(oldest);
        }

        self.serial += 1;
        self.facts.insert(self.serial, Fact { address, chain: chain.clone(), expires });
        self.by_address.entry(address).or_default().push(self.serial);
        self.by_expiry.insert((expires, self.serial));
    }

    /// The latest is first.
    pub fn chains(&self, address: IpAddr, now: Instant) -> Vec<Arc<Chain>> {
        let facts =
            self.by_address.get(&address).into_iter().flatten().rev().map(|serial| &self.facts[serial]);
        facts.filter(|fact| fact.expires > now).map(|fact| fact.chain.clone()).collect()
    }

    fn forget(&mut self, serial: u64) {
        let Some(fact) = self.facts.remove(&serial) else { return };
        self.by_expiry.remove(&(fact.expires, serial));
        let known = self.by_address.entry(fact.address).or_default();
        known.retain(|other| *other != serial);
        if known.is_empty() {
            self.by_address.remove(&fact.address);
        }
    }
}
