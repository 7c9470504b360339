//! What the resolver makes of a guest's queries.

use hickory_proto::op::ResponseCode::{BADVERS, FormErr, NXDomain, NoError, NotImp};
use hickory_proto::op::{Edns, Message, OpCode, Query};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::{DNSClass, Name, RecordType};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use ringway_egress::Framing;
use rustix::io::Errno;

use crate::bench::{Bench, wait_for};
use crate::guest::{name, query};
use crate::upstream::{Upstream, record, wire};

const FRAMINGS: [Framing; 2] = [Framing::Tcp, Framing::Capsules];
const ZONE: &str = "a.good.test=198.51.100.7";

#[test]
fn an_allowed_name_is_answered_in_the_guests_letter_case_and_opens_its_address() {
    for framing in FRAMINGS {
        let bench = Bench::new(&Upstream::zone(ZONE), "*.good.test:443");
        assert!(bench.admit("198.51.100.7:443").is_none());
        let answer = bench.guest(framing).ask(&query("A.gOOd.test", RecordType::A));
        assert!(answer.recursion_available && answer.recursion_desired && answer.edns.is_none());
        assert_eq!((answer.response_code, &answer.answers[..]), (NoError, &[record(ZONE)][..]));
        assert!(
            [&answer.queries[0].name, &answer.answers[0].name]
                .iter()
                .all(|n| n.eq_case(&name("A.gOOd.test")))
        );
        assert!(bench.admit("198.51.100.7:443").is_some() && bench.admit("198.51.100.7:80").is_none());
        assert!(Bench::under(bench.authority.clone(), "*.good.test").admit("198.51.100.7:443").is_none());
    }
}

#[test]
fn a_denied_name_never_goes_upstream_whatever_is_asked_of_it() {
    let upstream = Upstream::zone(ZONE);
    let bench = Bench::new(&upstream, "*.good.test");
    for mut guest in FRAMINGS.map(|framing| bench.guest(framing)) {
        for kind in [1, 2, 5, 12, 15, 16, 28, 33, 65, 251, 252, 255, 65_000] {
            let answer = guest.ask(&query("good.test", kind.into()));
            assert_eq!((answer.response_code, answer.all_sections().count()), (NXDomain, 0));
        }
        let mut dotted = query("a.good.test", RecordType::A);
        dotted.queries[0].name = Name::from_labels([&b"a.good"[..], b"test"]).unwrap();
        assert_eq!(guest.ask(&dotted).response_code, NXDomain);
    }
    bench.resolve("a.good.test");
    assert_eq!((upstream.names(), bench.authority.denials()), (vec!["a.good.test".into()], 28));
    assert_eq!(
        bench.told(),
        [
            "denied a lookup of good.test by the default action",
            r"denied a lookup of a\046good.test: it is not a host name"
        ]
    );
}

#[test]
fn only_the_name_and_the_type_go_upstream() {
    let upstream = Upstream::zone(ZONE);
    let mut guest = Bench::new(&upstream, "*").guest(Framing::Capsules);
    let mut stuffed = query("A.Good.Test", RecordType::TXT);
    (stuffed.metadata.checking_disabled, stuffed.metadata.recursion_desired) = (true, false);
    stuffed.add_answer(record("secret.test=10.0.0.1")).add_additional(record("secret.test=10.0.0.2"));
    let edns = stuffed.edns.insert(Edns::new()).set_max_payload(3333).set_dnssec_ok(true);
    edns.options_mut().insert(EdnsOption::Unknown(65_001, b"secret".into()));
    (0..8).for_each(|_| _ = guest.ask(&stuffed));

    let asked = upstream.asked();
    let mut plain = query("a.good.test", RecordType::TXT);
    plain.edns.insert(Edns::new()).set_max_payload(1232);
    for asked in &asked {
        assert_eq!(asked.message.to_vec().unwrap()[2..], plain.to_vec().unwrap()[2..]);
    }
    assert!(asked.iter().any(|other| other.message.id != asked[0].message.id));
    assert!(asked.iter().any(|other| other.from != asked[0].from));
}

#[test]
fn the_hosts_name_and_localhost_are_loopback() {
    let upstream = Upstream::zone(ZONE);
    let bench = Bench::new(&upstream, "");
    for (name, kind, records) in [
        ("Host.Sand", RecordType::A, "host.sand=127.0.0.1"),
        ("host.sand", RecordType::AAAA, ""),
        ("localhost", RecordType::AAAA, "localhost=::1"),
        ("app.localhost", RecordType::A, "app.localhost=127.0.0.1"),
    ] {
        let answer = bench.guest(Framing::Tcp).ask(&query(name, kind));
        assert_eq!(answer.response_code, NoError);
        assert_eq!(answer.answers, Vec::from_iter(records.split_whitespace().map(record)));
    }
    assert!(upstream.names().is_empty() && bench.denials().is_empty());
}

#[test]
fn what_is_no_plain_query_gets_an_error_or_nothing() {
    let upstream = Upstream::zone(ZONE);
    let bench = Bench::new(&upstream, "*");
    let changes: [(fn(&mut Message), _); 7] = [
        (|query| query.queries.clear(), FormErr),
        (|query| query.queries.push(Query::query(name("secret.test"), RecordType::A)), FormErr),
        (|query| query.metadata.op_code = OpCode::Update, NotImp),
        (|query| query.queries[0].query_type = RecordType::AXFR, NotImp),
        (|query| query.queries[0].query_type = RecordType::IXFR, NotImp),
        (|query| query.queries[0].query_class = DNSClass::CH, NotImp),
        (|query| _ = query.edns.insert(Edns::new()).set_version(1), BADVERS),
    ];
    for mut guest in FRAMINGS.map(|framing| bench.guest(framing)) {
        let sound = query("a.good.test", RecordType::A);
        let bytes = sound.to_vec().unwrap();
        for unanswered in [&[][..], &bytes[..11], &sound.clone().into_response().to_vec().unwrap()] {
            guest.write(&guest.framed(unanswered));
        }
        for (change, code) in changes {
            let mut query = query("a.good.test", RecordType::A);
            change(&mut query);
            assert_eq!(u16::from(guest.ask(&query).response_code), u16::from(code));
        }
        for broken in [&bytes[..bytes.len() - 1], &[&bytes[..12], b"\xc0\x0c\0\x01\0\x01"].concat()] {
            guest.write(&guest.framed(broken));
            assert_eq!(guest.receive().response_code, FormErr);
        }
    }
    assert!(upstream.names().is_empty());
}

#[test]
fn a_damaged_query_never_reaches_another_name_or_harms_its_stream() {
    let upstream = Upstream::zone(ZONE);
    let bench = Bench::new(&upstream, "a.good.test");
    let mut sound = query("a.good.test", RecordType::A);
    sound.metadata.id = 1;
    sound.edns.insert(Edns::new()).options_mut().insert(EdnsOption::Unknown(8, vec![0, 1, 8, 0, 10]));
    let config =
        Config { cases: 500, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() };
    let damage = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4);
    let outcome = TestRunner::new(config).run(&damage, |damage| {
        let (mut guest, mut bytes) = (bench.guest(Framing::Tcp), sound.to_vec().unwrap());
        damage.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        guest.write(&guest.framed(&bytes));
        guest.conduit.finish();
        let answers = std::iter::from_fn(|| guest.next().unwrap()).map(|answer| Message::from_vec(&answer));
        prop_assert_eq!(answers.filter(Result::is_ok).count(), usize::from(bytes[2] < 0x80));
        Ok(())
    });
    outcome.unwrap();
    assert!(upstream.names().iter().all(|name| name == "a.good.test"));
}

#[test]
fn a_slow_lookup_holds_up_no_other_on_its_stream_and_is_answered_after_a_fin() {
    for framing in FRAMINGS {
        let upstream = Upstream::start(|asked| {
            wire((asked.name != "slow.test").then(|| asked.reply("fast.test=10.0.0.2")))
        });
        let mut guest = Bench::new(&upstream, "*").guest(framing);
        let queries = wire(["slow.test", "fast.test"].map(|name| query(name, RecordType::A)));
        for byte in queries.iter().flat_map(|query| guest.framed(query)) {
            guest.write(&[byte]);
        }
        guest.conduit.finish();
        assert_eq!(guest.receive().answers, [record("fast.test=10.0.0.2")]);
        let slow =
            wait_for("it is asked", || upstream.asked().into_iter().find(|asked| asked.name == "slow.test"));
        upstream.answer_late(&slow, "slow.test=10.0.0.1");
        assert_eq!(guest.receive().answers, [record("slow.test=10.0.0.1")]);
        assert_eq!(guest.next(), Ok(None));
    }
}

#[test]
fn a_name_that_is_denied_while_it_is_looked_up_is_not_answered() {
    let upstream = Upstream::start(|_| Vec::new());
    let bench = Bench::new(&upstream, "a.good.test");
    let mut guest = bench.guest(Framing::Tcp);
    guest.send(&query("a.good.test", RecordType::A));
    let asked = wait_for("it is asked", || upstream.asked().pop());
    bench.egress.set_policy(Default::default());
    upstream.answer_late(&asked, ZONE);
    assert_eq!(guest.receive().response_code, NXDomain);
}

#[test]
fn broken_framing_resets_only_its_stream() {
    let bench = Bench::new(&Upstream::zone(ZONE), "*");
    for (framing, bytes) in [(Framing::Tcp, &b"GET / HTTP/1.1\r\n"[..]), (Framing::Capsules, b"\0\0")] {
        let mut guest = bench.guest(framing);
        guest.write(bytes);
        assert_eq!(guest.next(), Err(Errno::CONNRESET));
    }
    let mut guest = bench.guest(Framing::Capsules);
    guest.write(&guest.framed(&[0; 60_000]));
    assert_eq!(guest.ask(&query("a.good.test", RecordType::A)).answers, [record(ZONE)]);
}
