use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use super::chain;
use crate::limits::{MAX_NAMES_PER_ADDRESS, MAX_REMEMBERED};
use crate::memory::Memory;

fn address(number: usize) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + number as u32).into()
}

fn after(start: Instant, seconds: u64) -> Instant {
    start + Duration::from_secs(seconds)
}

#[test]
fn an_address_lasts_its_ttl_but_a_minute_at_least_and_a_day_at_most() {
    for (ttl, life) in [(0, 60), (1, 60), (300, 300), (u32::MAX, 86_400)] {
        let (mut memory, start) = (Memory::default(), Instant::now());
        memory.remember(&chain("a.test"), address(1), ttl, start);
        assert_eq!(memory.chains(address(1), after(start, life - 1)), [chain("a.test")]);
        assert_eq!(memory.chains(address(1), after(start, life)), []);
    }
}

#[test]
fn answers_add_up_and_never_shorten_one_another() {
    let (mut memory, start) = (Memory::default(), Instant::now());
    memory.remember(&chain("a.test"), address(1), 300, start);
    memory.remember(&chain("a.test"), "::ffff:10.0.0.2".parse().unwrap(), 300, start);
    memory.remember(&chain("a.test"), address(1), 0, after(start, 1));
    memory.remember(&chain("b.test"), address(1), 300, after(start, 2));
    assert_eq!(memory.chains(address(1), after(start, 299)), [chain("b.test"), chain("a.test")]);
    assert_eq!(memory.chains(address(2), after(start, 299)), [chain("a.test")]);
}

#[test]
fn what_has_expired_goes_first_and_then_what_was_resolved_longest_ago() {
    let (mut memory, start, name) = (Memory::default(), Instant::now(), chain("a.test"));
    for number in 0..MAX_REMEMBERED {
        memory.remember(&name, address(number), if number == 9 { 0 } else { 3600 }, start);
    }
    let later = after(start, 61);
    for number in [MAX_REMEMBERED, 0, MAX_REMEMBERED + 1] {
        memory.remember(&name, address(number), 0, later);
    }
    let lost = (0..MAX_REMEMBERED + 2).filter(|number| memory.chains(address(*number), later).is_empty());
    assert_eq!(Vec::from_iter(lost), [1, 9]);
}

#[test]
fn many_names_of_one_address_push_out_only_each_other() {
    let (mut memory, now) = (Memory::default(), Instant::now());
    memory.remember(&chain("a.test"), address(1), 0, now);
    (0..=MAX_REMEMBERED)
        .for_each(|number| memory.remember(&chain(&format!("n{number}")), address(2), 0, now));
    let names = memory.chains(address(2), now);
    assert_eq!((names.len(), &names[0]), (MAX_NAMES_PER_ADDRESS, &chain(&format!("n{MAX_REMEMBERED}"))));
    assert_eq!(memory.chains(address(1), now), [chain("a.test")]);
}
