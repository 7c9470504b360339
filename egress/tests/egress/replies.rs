//! What the resolver makes of its upstream's replies.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicU8, Ordering};

use hickory_proto::op::ResponseCode::{FormErr, NXDomain, NoError, Refused, ServFail};
use hickory_proto::op::{Edns, Message};
use hickory_proto::rr::rdata::svcb::{Alpn, EchConfigList, Mandatory, SvcParamKey, SvcParamValue};
use hickory_proto::rr::rdata::{HTTPS, MX, SOA, SVCB, TXT};
use hickory_proto::rr::{RData, Record, RecordType};
use ringway_egress::Framing;

use crate::bench::{Bench, authority};
use crate::guest::{name, query};
use crate::upstream::{Asked, Upstream, record, wire};

#[test]
fn only_the_records_of_the_chain_are_passed_on_and_opened() {
    let upstream = Upstream::start(|asked| {
        let mut reply = asked.reply(
            "EDGE.net=198.51.100.1 stray.net=198.51.100.2 cdn.net=edge.net a.test=CDN.net edge.net=2001:db8::7 \
             a.test=198.51.100.3 other.net=stray.net",
        );
        reply.add_additional(record("edge.net=198.51.100.4")).add_authority(record("edge.net=198.51.100.5"));
        wire([reply])
    });
    let bench = Bench::new(&upstream, "a.test");
    let chain = ["a.test=cdn.net", "cdn.net=edge.net", "edge.net=198.51.100.1"];
    assert!(bench.resolve("a.test").all_sections().eq(&chain.map(record)));
    let open = (1..=5).filter(|host| bench.admit(&format!("198.51.100.{host}:80")).is_some());
    assert_eq!(Vec::from_iter(open), [1]);

    assert!(bench.admit("[2001:db8::7]:80").is_none());
    bench.guest(Framing::Tcp).ask(&query("a.test", RecordType::AAAA));
    assert!(bench.admit("[2001:db8::7]:80").is_some());
    assert_eq!(bench.resolve("cdn.net").response_code, NXDomain);
}

#[test]
fn a_chain_through_a_denied_name_is_denied_and_a_loop_fails() {
    let upstream =
        Upstream::zone("a.test=cdn.net cdn.net=edge.net edge.net=198.51.100.1 b.test=c.test c.test=b.test");
    let bench = Bench::new(&upstream, "*.test !cdn.net");
    let answer = bench.resolve("a.test");
    assert_eq!((answer.response_code, answer.answers.len()), (NXDomain, 0));
    assert_eq!(bench.told(), ["denied a lookup of a.test by the rule egress[1] (deny cdn.net)"]);
    assert!(bench.admit("198.51.100.1:80").is_none());
    assert_eq!(bench.resolve("b.test").response_code, ServFail);
}

#[test]
fn rotating_answers_add_up() {
    let turn = AtomicU8::new(1);
    let upstream = Upstream::start(move |asked| {
        wire([asked.reply(&format!("a.test=198.51.100.{}", turn.fetch_add(1, Ordering::Relaxed)))])
    });
    let bench = Bench::new(&upstream, "a.test");
    (0..3).for_each(|_| _ = bench.resolve("a.test"));
    assert!((1..=3).all(|host| bench.admit(&format!("198.51.100.{host}:80")).is_some()));
}

#[test]
fn other_types_and_negative_answers_pass() {
    let soa = RData::SOA(SOA::new(name("ns.test"), name("me.ns.test"), 1, 2, 3, 4, 5));
    let soa = Record::from_rdata(name("test"), 9, soa);
    let records =
        [RData::MX(MX::new(5, name("mx.a.test"))), RData::TXT(TXT::try_new([*b"v=1"].into_iter()).unwrap())];
    let records = records.map(|data| Record::from_rdata(name("a.test"), 9, data));
    let (authority, answers) = (soa.clone(), records.clone());
    let upstream = Upstream::start(move |asked| {
        let mut reply = asked.error(if asked.name == "a.test" { NoError } else { NXDomain });
        reply.add_answers(answers.clone()).add_authority(authority.clone());
        wire([reply])
    });
    let bench = Bench::new(&upstream, "*.test");
    for (name, kind, code, expected) in [
        ("a.test", RecordType::MX, NoError, &records[0]),
        ("a.test", RecordType::TXT, NoError, &records[1]),
        ("a.test", RecordType::AAAA, NoError, &soa),
        ("b.test", RecordType::A, NXDomain, &soa),
    ] {
        let answer = bench.guest(Framing::Capsules).ask(&query(name, kind));
        assert_eq!((answer.response_code, Vec::from_iter(answer.all_sections())), (code, vec![expected]));
        assert_eq!(answer.authorities.len(), usize::from(*expected == soa));
    }
}

/// As many addresses as a message can hold. Over UDP it is cut in the middle of one.
fn huge(asked: &Asked) -> Vec<Vec<u8>> {
    let mut bytes = asked.reply("").to_vec().unwrap();
    bytes[6..8].copy_from_slice(&4090u16.to_be_bytes());
    for number in 0..4090 {
        bytes.extend(b"\xc0\x0c\0\x01\0\x01\0\0\0\x01\0\x04");
        bytes.extend(Ipv4Addr::from_bits(0xc612_0000 + number).octets());
    }
    if asked.from.is_some() {
        bytes.truncate(500);
        bytes[2] |= 2;
    }
    vec![bytes]
}

#[test]
fn a_large_answer_is_whole_over_tcp_and_fits_the_guests_size_over_udp() {
    let bench = Bench::new(&Upstream::start(huge), "big.test");
    for (offered, most) in [(None, 512), (Some(100), 512), (Some(1232), 1232), (Some(65_535), 4096)] {
        let (mut guest, mut query) = (bench.guest(Framing::Capsules), query("big.test", RecordType::A));
        offered.into_iter().for_each(|bytes| _ = query.edns.insert(Edns::new()).set_max_payload(bytes));
        guest.send(&query);
        let bytes = guest.next().unwrap().unwrap();
        let answer = Message::from_vec(&bytes).unwrap();
        assert!((most - 15..=most).contains(&bytes.len()), "{} bytes for {offered:?}", bytes.len());
        assert_eq!((answer.truncation, answer.edns.is_some()), (true, offered.is_some()));
    }
    let answer = bench.guest(Framing::Tcp).ask(&query("big.test", RecordType::A));
    assert_eq!((answer.truncation, answer.answers.len()), (false, 4090));
    assert!(bench.admit("198.18.0.0:80").is_some() && bench.admit("198.18.15.249:80").is_some());
}

#[test]
fn replies_to_other_queries_are_ignored() {
    let upstream = Upstream::start(|asked| {
        let mut strays = [(); 5].map(|()| asked.reply("a.test=198.51.100.66"));
        strays[0].metadata.id ^= 1;
        strays[1].queries[0].name = name("b.test");
        strays[2].queries[0].query_type = RecordType::AAAA;
        strays[3].queries.clear();
        strays[4] = asked.message.clone();
        [vec![b"junk".to_vec()], wire(strays), wire([asked.reply("a.test=198.51.100.7")])].concat()
    });
    let bench = Bench::new(&upstream, "a.test");
    assert_eq!(bench.resolve("a.test").answers, [record("a.test=198.51.100.7")]);
    assert!(bench.admit("198.51.100.66:80").is_none());
}

#[test]
fn a_lost_query_is_sent_again_and_an_old_server_is_asked_without_edns() {
    let count = AtomicU8::new(0);
    let upstream = Upstream::start(move |asked| match count.fetch_add(1, Ordering::Relaxed) {
        0 => Vec::new(),
        _ if asked.message.edns.is_some() => wire([asked.error(FormErr)]),
        _ => wire([asked.reply("a.test=198.51.100.7")]),
    });
    assert_eq!(Bench::new(&upstream, "a.test").resolve("a.test").answers, [record("a.test=198.51.100.7")]);
}

#[test]
fn an_upstream_that_fails_refuses_is_silent_or_is_gone_gives_servfail() {
    let upstream = Upstream::start(|asked| match asked.name.as_str() {
        "fails.test" => wire([asked.error(ServFail)]),
        "refuses.test" => wire([asked.error(Refused)]),
        "garbles.test" => vec![asked.reply("garbles.test=10.0.0.1").to_vec().unwrap()[..35].to_vec()],
        _ => Vec::new(),
    });
    let bench = Bench::new(&upstream, "*");
    for name in ["fails.test", "refuses.test", "garbles.test", "silent.test"] {
        assert_eq!(bench.resolve(name).response_code, ServFail, "{name}");
    }
    // It is connected to another peer, so the kernel says that the port is closed.
    let closed = UdpSocket::bind("127.0.0.1:0").unwrap();
    closed.connect(upstream.address).unwrap();
    let bench = Bench::under(authority(closed.local_addr().unwrap(), None).unwrap(), "*");
    assert_eq!(bench.resolve("a.test").response_code, ServFail);
}

#[test]
fn the_keys_that_would_hide_a_hellos_name_are_withheld() {
    let alpn = (SvcParamKey::Alpn, SvcParamValue::Alpn(Alpn(vec!["h2".into()])));
    let ech = (SvcParamKey::EchConfigList, SvcParamValue::EchConfigList(EchConfigList(vec![0, 1, 7])));
    let needs_ech = (SvcParamKey::Mandatory, SvcParamValue::Mandatory(Mandatory(vec![ech.0])));
    let kinds: [fn(SVCB) -> RData; 2] = [RData::SVCB, |service| RData::HTTPS(HTTPS(service))];
    for kind in kinds {
        let record =
            |params| Record::from_rdata(name("a.test"), 9, kind(SVCB::new(1, name("b.test"), params)));
        let records = [vec![alpn.clone(), ech.clone()], vec![needs_ech.clone(), ech.clone()]].map(record);
        let upstream = Upstream::start(move |asked| {
            let mut reply = asked.reply("");
            reply.add_answers(records.clone());
            wire([reply])
        });
        let (bench, kept) = (Bench::new(&upstream, "a.test"), record(vec![alpn.clone()]));
        assert_eq!(bench.guest(Framing::Tcp).ask(&query("a.test", kept.record_type())).answers, [kept]);
    }
}

#[test]
fn a_name_that_lacks_one_type_hides_no_denial_of_a_longer_name() {
    let bench = Bench::new(&Upstream::zone("a.test=198.51.100.7"), "a.test");
    let mut guest = bench.guest(Framing::Capsules);
    for kind in [RecordType::A, RecordType::AAAA, RecordType::HTTPS] {
        assert_eq!(guest.ask(&query("a.test", kind)).response_code, NoError);
    }
    bench.resolve("a.test.example");
    assert_eq!(bench.told(), ["denied a lookup of a.test.example by the default action"]);
}
