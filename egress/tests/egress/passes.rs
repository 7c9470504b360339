//! Connections: letting them out, checking them again, and what a denial says.

use ringway_egress::limits::MAX_SPOKEN_NAMES;
use ringway_egress::{Protocol, Spoken};
use serde_json::json;

use crate::bench::{Bench, OWN_PORT, policy};
use crate::upstream::Upstream;

const TO: &str = "198.51.100.7:443";

fn resolved(words: &str) -> Bench {
    let bench = Bench::new(&Upstream::zone("a.test=cdn.net cdn.net=198.51.100.7"), words);
    bench.resolve("a.test");
    bench
}

#[test]
fn the_address_to_dial_is_canonical() {
    let bench = resolved("*");
    for (asked, dialled) in [("[::ffff:198.51.100.7]:443", TO), ("[2001:db8::7%1]:443", "[2001:db8::7]:443")]
    {
        assert_eq!(bench.admit(asked).unwrap().address(), dialled.parse().unwrap());
    }
}

#[test]
fn a_change_cuts_just_what_it_denies() {
    let bench = resolved("a.test b.test");
    let (silent, mut spoken) = (bench.admit(TO).unwrap(), bench.admit(TO).unwrap());
    assert!(bench.egress.check_name(&mut spoken, Spoken::Tls, b"b.test"));
    for (words, expected) in [
        ("*.test", [true, true]),
        ("a.test", [true, false]),
        ("b.test", [false, false]),
        ("*.test:80", [false, false]),
        ("*.test !cdn.net", [false, false]),
        ("*.test !198.51.100.0/24", [false, false]),
        ("198.51.100.7", [true, true]),
        ("* !b.test", [true, false]),
        ("* !a.test", [false, false]),
    ] {
        bench.egress.set_policy(policy(words));
        assert_eq!(bench.egress.policy(), policy(words));
        assert_eq!([&silent, &spoken].map(|pass| bench.egress.still_allows(pass)), expected, "{words}");
        assert_eq!(bench.admit(TO).is_some(), expected[0], "{words}");
    }
}

#[test]
fn a_connection_that_has_spoken_too_many_names_to_keep_is_cut_by_any_change_that_could_matter() {
    let bench = resolved("*.test");
    let mut pass = bench.admit(TO).unwrap();
    for number in 0..=MAX_SPOKEN_NAMES {
        assert!(bench.egress.still_allows(&pass));
        assert!((0..2).all(|_| bench.egress.check_name(
            &mut pass,
            Spoken::Http,
            format!("n{number}.test").as_bytes()
        )));
    }
    assert!(!bench.egress.still_allows(&pass));
    bench.egress.set_policy(policy("*"));
    assert!(bench.egress.still_allows(&pass));
}

#[test]
fn each_denial_names_its_rule_and_the_flag_that_would_lift_it() {
    let bench = resolved("a.test:443 !203.0.113.0/24:25,465");
    let mut pass = bench.admit(TO).unwrap();
    bench.resolve("Other.test");
    bench.admit("198.51.100.7:22");
    bench.egress.admit(Protocol::Udp, "[2001:db8::7]:123".parse().unwrap());
    bench.admit("203.0.113.9:25");
    bench.admit("127.0.0.1:80");
    assert!(!bench.egress.check_name(&mut pass, Spoken::Tls, b"-b.test"));
    assert!(!bench.egress.check_name(&mut pass, Spoken::Http, b"me:secret@$(x)\x1b\"/?secret"));
    bench.egress.deny_host_port(5432);
    bench.egress.deny_host_port(OWN_PORT);
    bench.egress.deny_for_cap("outbound connections");

    let denials = bench.denials();
    let told = denials.iter().map(|denial| format!("{denial} | {}", denial.flag().unwrap_or_default()));
    assert_eq!(
        Vec::from_iter(told),
        [
            "denied a lookup of other.test by the default action | --allow other.test",
            "denied TCP to 198.51.100.7:22 (a.test) by the default action | --allow a.test:22",
            "denied UDP to [2001:db8::7]:123 by the default action | --allow '[2001:db8::7]:123'",
            "denied TCP to 203.0.113.9:25 by the rule egress[1] (deny 203.0.113.0/24:25,465) | ",
            "denied TCP to 127.0.0.1:80: it is a loopback address | ",
            r#"denied TLS for "-b.test" at 198.51.100.7:443 by the default action | --allow=-b.test:443"#,
            r#"denied HTTP for "$(x)\x1b\"" at 198.51.100.7:443: it is not a host name | "#,
            "denied host port 5432: it is not granted | --host-port 5432",
            "denied host port 7700: it is one of Ringway's own listeners | ",
            "held back by the cap on outbound connections | ",
        ]
    );
    let rule = json!({ "source": "policy", "text": "deny 203.0.113.0/24:25,465", "index": 1 });
    assert_eq!(
        json!(denials[3]),
        json!({ "kind": "tcp", "address": "203.0.113.9", "port": 25, "rule": rule, "suppressed": 0 })
    );
}

#[test]
fn what_cannot_be_read_passes_only_while_no_name_would_be_denied() {
    for (words, ignores_names) in
        [("*", true), ("198.51.100.0/24 !10.0.0.0/8", true), ("a.test", false), ("* !b.test", false)]
    {
        let bench = resolved(words);
        let mut pass = bench.admit(TO).unwrap();
        assert_eq!(pass.ignored_names(), ignores_names, "{words}");
        bench.denials();
        assert_eq!(bench.egress.check_unreadable(&mut pass, Spoken::Http), ignores_names, "{words}");
        let denial =
            format!("denied HTTP to {TO}: it is too ambiguous or too long for its name to be checked");
        assert_eq!(bench.told(), Vec::from_iter((!ignores_names).then_some(denial)));
    }
    let bench = resolved("*");
    let (mut unread, mut plain) = (bench.admit(TO).unwrap(), bench.admit(TO).unwrap());
    assert!(bench.egress.check_unreadable(&mut unread, Spoken::Tls) && bench.egress.still_allows(&unread));
    bench.egress.set_policy(policy("* !b.test"));
    assert_eq!([&unread, &plain].map(|pass| bench.egress.still_allows(pass)), [false, true]);
    assert!(!bench.egress.check_unreadable(&mut plain, Spoken::Tls));
}
