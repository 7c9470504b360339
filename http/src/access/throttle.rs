//! How fast one sandbox's signatures can be guessed. It is handed the time.
//!
//! A signature has 32 bits. Once the allowance is spent, none is looked at, right or wrong: an answer to either
//! would be an answer to a guess. So that guessers cannot lock visitors out, an address that has shown a right
//! signature draws on its own allowance alone.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::limits::{GUESSES_PER_ADDRESS, GUESSES_PER_SANDBOX, MAX_PROVEN_ADDRESSES};

/// Cores share it, but only signed routes take the lock.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<State>);

#[derive(Default)]
struct State {
    all: Debt,
    /// Only while they owe. The allowance of all bounds how many do.
    debts: Vec<(IpAddr, Debt)>,
    /// The latest last.
    proven: VecDeque<IpAddr>,
}

/// When every wrong guess so far will be forgiven.
#[derive(Clone, Copy, Default)]
struct Debt(Duration);

impl Debt {
    fn is_full(&mut self, (guesses, each): (u32, Duration), now: Duration) -> bool {
        // The clock may have been set back.
        self.0 = self.0.min(now + each * guesses);
        self.0 > now + each * (guesses - 1)
    }

    fn add(&mut self, (_, each): (u32, Duration), now: Duration) {
        self.0 = self.0.max(now) + each;
    }
}

impl Throttle {
    /// The outcome of `is_right`, unless this address may not guess now.
    pub(crate) fn guess(
        &self,
        address: IpAddr,
        now: Duration,
        is_right: impl FnOnce() -> bool,
    ) -> Option<bool> {
        let address = match address {
            // One host has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let state = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.debts.retain(|(_, debt)| debt.0 > now);
        let debtor = state.debts.iter().position(|(other, _)| *other == address);
        let proven = state.proven.iter().position(|other| *other == address);
        let is_all_spent = state.all.is_full(GUESSES_PER_SANDBOX, now);
        if debtor.is_some_and(|index| state.debts[index].1.is_full(GUESSES_PER_ADDRESS, now))
            || proven.is_none() && is_all_spent
        {
            return None;
        }
        if is_right() {
            let oldest = (state.proven.len() == MAX_PROVEN_ADDRESSES).then_some(0);
            proven.or(oldest).map(|index| state.proven.remove(index));
            state.proven.push_back(address);
            return Some(true);
        }
        let index = debtor.unwrap_or_else(|| {
            state.debts.push((address, Debt::default()));
            state.debts.len() - 1
        });
        state.debts[index].1.add(GUESSES_PER_ADDRESS, now);
        state.all.add(GUESSES_PER_SANDBOX, now);
        Some(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_secs(1 << 30);

    fn address(number: u32) -> IpAddr {
        std::net::Ipv4Addr::from_bits(number).into()
    }

    fn looked_at(throttle: &Throttle, now: Duration, addresses: impl Iterator<Item = IpAddr>) -> u32 {
        addresses.filter_map(|address| throttle.guess(address, now, || false)).count() as u32
    }

    #[test]
    fn one_address_is_stopped_and_later_forgiven() {
        let (throttle, tries) = (Throttle::default(), || std::iter::repeat_n(address(1), 1000));
        assert_eq!(looked_at(&throttle, NOW, tries()), GUESSES_PER_ADDRESS.0);
        assert_eq!(throttle.guess(address(1), NOW, || true), None);
        assert_eq!(throttle.guess(address(2), NOW, || true), Some(true));
        assert_eq!(looked_at(&throttle, NOW + GUESSES_PER_ADDRESS.1 * 3, tries()), 3);
    }

    #[test]
    fn many_addresses_share_one_allowance_and_lock_out_no_visitor() {
        let throttle = Throttle::default();
        assert_eq!(throttle.guess(address(0), NOW, || true), Some(true));
        assert_eq!(looked_at(&throttle, NOW, (1..10_000).map(address)), GUESSES_PER_SANDBOX.0);
        assert_eq!(throttle.guess(address(0), NOW, || true), Some(true));
        assert_eq!(throttle.0.lock().unwrap().debts.len() as u32, GUESSES_PER_SANDBOX.0);
    }

    #[test]
    fn an_ipv6_network_is_one_address() {
        let hosts = (0..1000).map(|host| Ipv6Addr::from_bits(0x2001_0db8 << 96 | host).into());
        assert_eq!(looked_at(&Throttle::default(), NOW, hosts), GUESSES_PER_ADDRESS.0);
    }

    #[test]
    fn a_clock_set_back_does_not_lengthen_the_wait() {
        let (throttle, tries) = (Throttle::default(), || std::iter::repeat_n(address(1), 100));
        looked_at(&throttle, NOW, tries());
        assert_eq!(looked_at(&throttle, NOW / 2, tries()), 0);
        assert_eq!(looked_at(&throttle, NOW / 2 + GUESSES_PER_ADDRESS.1, tries()), 1);
    }
}
