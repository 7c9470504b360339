//! One sandbox's share of the resolver.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Instant;

use hickory_proto::op::ResponseCode::NoError;
use hickory_proto::rr::RecordType;
use ringway_egress::Framing;
use ringway_egress::limits::{
    MAX_DNS_BACKLOG_BYTES, MAX_DNS_STREAMS, MAX_LOOKUPS, MAX_STREAM_QUERIES, QUERY_BURST, QUERY_INTERVAL,
};

use crate::bench::{Bench, eventually, wait_for};
use crate::guest::{Guest, query};
use crate::upstream::{Upstream, wire};

fn silent_for_slow_names() -> Upstream {
    Upstream::start(|asked| {
        wire((!asked.name.starts_with("slow")).then(|| asked.reply(&format!("{}=198.51.100.7", asked.name))))
    })
}

fn wait_for_cap(bench: &Bench, cap: &str) {
    eventually(&format!("{cap} are capped"), || bench.denials().iter().any(|denial| denial.rule.text == cap));
}

#[test]
fn streams_are_capped_for_each_sandbox_and_their_places_come_back() {
    let bench = Bench::new(&silent_for_slow_names(), "*");
    let mut guests = Vec::from_iter((0..MAX_DNS_STREAMS).map(|_| bench.guest(Framing::Capsules)));
    assert!(Guest::open(&bench.egress, Framing::Tcp).is_none());
    assert_eq!(bench.told(), ["held back by the cap on DNS streams"]);
    assert_eq!(Bench::under(bench.authority.clone(), "*").resolve("a.test").response_code, NoError);
    guests.pop();
    wait_for("a place is free", || Guest::open(&bench.egress, Framing::Tcp));
}

#[test]
fn lookups_are_capped_for_each_sandbox_and_end_with_their_streams() {
    let upstream = silent_for_slow_names();
    let bench = Bench::new(&upstream, "*");
    let guests =
        Vec::from_iter((0..=MAX_LOOKUPS / MAX_STREAM_QUERIES).map(|_| bench.guest(Framing::Capsules)));
    for (number, guest) in guests.iter().cycle().take(2 * MAX_LOOKUPS).enumerate() {
        guest.send(&query(&format!("slow{number}.test"), RecordType::A));
    }
    let distinct = || HashSet::<_>::from_iter(upstream.names()).len();
    wait_for_cap(&bench, "DNS lookups at once");
    eventually("all that may are upstream", || distinct() >= MAX_LOOKUPS);
    assert_eq!(Bench::under(bench.authority.clone(), "*").resolve("a.test").response_code, NoError);
    assert_eq!(distinct(), MAX_LOOKUPS + 1);

    drop(guests);
    assert_eq!(bench.resolve("a.test").response_code, NoError);
    eventually("no task is left", || Arc::strong_count(&bench.egress) == 1);
    eventually("its socket is closed", || UdpSocket::bind(upstream.asked()[0].from.unwrap()).is_ok());
}

#[test]
fn queries_over_the_rate_wait_and_none_is_lost() {
    let (bench, start) = (Bench::new(&silent_for_slow_names(), "*"), Instant::now());
    let (mut guest, mut count) = (bench.guest(Framing::Tcp), 0u32);
    // A slow machine takes longer to get ahead of the rate.
    while !bench.denials().iter().any(|denial| denial.rule.text == "DNS queries a second") {
        guest.write(&guest.framed(&query("localhost", RecordType::A).to_vec().unwrap()).repeat(1500));
        assert!((0..1500).all(|_| guest.receive().answers.len() == 1));
        count += 1500;
        assert!(count <= 30_000, "the rate has no cap");
    }
    assert!(start.elapsed() >= QUERY_INTERVAL * count.saturating_sub(QUERY_BURST));
}

#[test]
fn a_burst_of_lookups_from_many_ports_is_all_answered() {
    let bench = Bench::new(&silent_for_slow_names(), "*.test");
    let mut guests = Vec::from_iter((0..1024).map(|_| bench.guest(Framing::Capsules)));
    for (number, guest) in guests.iter().enumerate() {
        for kind in [RecordType::A, RecordType::AAAA] {
            guest.send(&query(&format!("n{number}.test"), kind));
        }
    }
    assert!(guests.iter_mut().all(|guest| [(); 2].map(|()| guest.receive().response_code) == [NoError; 2]));
}

#[test]
fn a_flood_is_reset_once_its_bytes_pile_up_and_spares_other_sandboxes() {
    let bench = Bench::new(&silent_for_slow_names(), "*");
    let mut guests =
        Vec::from_iter((0..MAX_DNS_BACKLOG_BYTES / 100_000 + 2).map(|_| bench.guest(Framing::Tcp)));
    guests.iter().for_each(|guest| guest.write(&[0; 100_000]));
    wait_for_cap(&bench, "waiting DNS bytes");
    assert_eq!(Bench::under(bench.authority.clone(), "*").resolve("a.test").response_code, NoError);
    guests.clear();
    eventually("no task is left", || Arc::strong_count(&bench.egress) == 1);
    assert_eq!(bench.resolve("a.test").response_code, NoError);
}
