//! A policy as JSON and as flags, and the ways to change it.

use std::fs;

use ringway_egress::limits::MAX_RULES;
use ringway_egress::{Action, Mode, Policy, Rule};
use serde_json::{Value, from_value, json};

use crate::bench::policy;

fn listed(policy: &Policy) -> Vec<String> {
    policy.rules().iter().map(Rule::to_string).collect()
}

#[track_caller]
fn assert_refused(body: Value, why: &str) {
    let error = from_value::<Policy>(body.clone()).expect_err(&body.to_string()).to_string();
    assert!(error.contains(why), "{body}: {error}");
}

#[test]
fn json_comes_back_as_it_was_written() {
    let body = json!({ "defaultAction": "allow", "egress": [
        { "action": "allow", "target": "*.PyPI.org." },
        { "action": "allow", "target": "bücher.test", "ports": [443, 80] },
        { "action": "deny", "target": "192.0.2.7/24" },
        { "action": "deny", "target": "127.0.0.0/8" },
        { "action": "deny", "target": "::ffff:0:0/96" },
    ] });
    let read: Policy = from_value(body.clone()).unwrap();
    assert_eq!((json!(read), read.mode()), (body, Mode::Enforcing));
    for empty in [json!({}), json!({ "egress": [] }), json!({ "defaultAction": null, "egress": null })] {
        assert_eq!(from_value::<Policy>(empty).unwrap(), Policy::default());
    }
    assert_eq!(json!(Policy::default()), json!({ "defaultAction": "deny", "egress": [] }));
    assert_eq!(json!([policy("").mode(), policy("*").mode()]), json!(["deny_all", "allow_all"]));
}

#[test]
fn a_rule_that_can_never_match_says_why() {
    let (long_label, long_name) = ("a".repeat(64), "a.".repeat(127) + "a");
    for (targets, why) in [
        (&["", " "][..], "is empty"),
        (&["https://a.test", "tcp://10.0.0.1:80"], "is a URL"),
        (&["a.test/simple", "a.test/24"], "has a path"),
        (&["a.test b.test", "a.test\nb.test"], "has a space"),
        (&["*"], "defaultAction"),
        (&["a.*.test", "*a.test", "a.*", "*.*.test", "**.test", "10.0.0.*"], "has a *"),
        (&[".a.test", "."], "starts with a dot"),
        (&["a..test", "a.test..", "*."], "empty label"),
        (&["a.test:443", "10.0.0.1:80", "[2001:db8::1]:80", "10.0.0.0/8:80"], "has a port"),
        (
            &["a.test,b.test", "me@a.test", "a.test?x", "a\0.test", "[a.test]", "[10.0.0.1]"],
            "has a character",
        ),
        (&["\u{fffd}.test"], "international"),
        (&[&long_label], "63 bytes"),
        (&[&long_name], "253 bytes"),
        (&["0x7f.1", "010.1.1.1", "2130706433", "0x7f000001", "10.1", "1.2.3.256", "1.2.3.4."], "plain IP"),
        (&["10/8", "*.0.0.1", "１.２.３.４"], "plain IP"),
        (&["10.0.0.0/33", "10.0.0.0/", "10.0.0.0/+8", "::/129", "10.0.0.0/255.0.0.0"], "prefix length"),
        (&["2001:db8:::1", "1:2:3"], "not an IPv6"),
        (&["fe80::1%eth0"], "has a zone"),
        (&["127.0.0.1", "127.0.0.0/8", "::1", "::ffff:127.0.0.1", "localhost", "*.localhost"], "--host-port"),
        (&["Host.Sand."], "--host-port"),
        (&["0.0.0.0", "::", "224.0.0.0/4", "255.255.255.255", "ff02::1", "64:ff9b::7f00:1"], "no rule opens"),
        (&["169.254.0.0/16", "169.254.169.254/31", "fe80::/64"], "a rule of its own"),
    ] {
        for target in targets {
            assert_refused(json!({ "egress": [{ "action": "allow", "target": target }] }), why);
        }
    }
}

#[test]
fn a_wrong_shape_says_why() {
    for (rule, why) in [
        (json!({ "action": "allow", "target": "a.test", "ports": [] }), "empty list of ports"),
        (json!({ "action": "allow", "target": "a.test", "ports": [80, 0] }), "port 0"),
        (json!({ "action": "allow", "target": "a.test", "ports": [65_536] }), "65536"),
        (json!({ "action": "allow", "target": "a.test", "ports": vec![1; 1025] }), "over 1024 ports"),
        (json!({ "action": "allow", "target": "a.test", "port": 443 }), "unknown field `port`"),
        (json!({ "action": "permit", "target": "a.test" }), "permit"),
        (json!({ "target": "a.test" }), "missing field `action`"),
        (json!("a.test"), "a rule, with an action and a target"),
    ] {
        assert_refused(json!({ "egress": [rule] }), why);
    }
    assert_refused(json!({ "default_action": "allow" }), "unknown field `default_action`");
}

#[test]
fn words_take_ports() {
    let mut policy = Policy::default();
    let words =
        ["a.test:443", "a.test:80,8080", "[2001:db8::1]:443", "2001:db8::443", "2001:db8::/32:22", "a_b"];
    words.iter().for_each(|word| policy.allow(word).unwrap());
    assert_eq!(listed(&policy), words.map(|word| format!("allow {word}")));
    assert_eq!(json!(policy.rules()[3]), json!({ "action": "allow", "target": "2001:db8::443" }));
    for word in
        ["a.test:", "a.test:0", "a.test:65536", "a.test:+1", "a.test:https", "a.test:1-9", "*:443", ":80"]
    {
        assert!(policy.allow(word).is_err(), "{word}");
    }
    assert!(policy.allow("https://a.test").unwrap_err().cause().contains("is a URL"));
    policy.allow("*").unwrap();
    assert_eq!(json!(policy)["defaultAction"], "allow");
}

#[test]
fn patch_and_remove_go_by_canonical_target() {
    let mut changed = policy("* A.test:80 a.test:81 *.a.test 10.0.0.1/32 xn--bcher-kva.test 10.1.0.0/16");
    let new = policy("!a.test.:22 a.test !A.test !::ffff:10.0.0.1");
    changed.patch(new.rules().to_vec()).unwrap();
    assert_eq!(
        changed,
        policy("* !a.test.:22 a.test !::ffff:10.0.0.1 *.a.test xn--bcher-kva.test 10.1.0.0/16")
    );

    assert!(changed.remove(&["a.test", "http://a.test"]).is_err());
    assert_eq!(changed.rules().len(), 6);
    changed.remove(&["A.TEST", "Bücher.test", "10.1.2.3/16", "10.0.0.1", "absent.test"]).unwrap();
    assert_eq!(changed, policy("* *.a.test"));
}

#[test]
fn the_cap_on_rules_holds_for_every_way_in() {
    let rules =
        |count| Vec::from_iter((0..count).map(|n| json!({ "action": "allow", "target": format!("n{n}") })));
    assert_refused(json!({ "egress": rules(MAX_RULES + 1) }), "at most 4096");
    let mut full: Policy = from_value(json!({ "egress": rules(MAX_RULES) })).unwrap();
    assert!(full.allow("a.test").is_err());
    assert!(full.patch(vec![Rule::from_word(Action::Deny, "a.test").unwrap()]).is_err());
    full.patch(vec![Rule::from_word(Action::Deny, "n7").unwrap()]).unwrap();
    assert_eq!((full.rules().len(), listed(&full)[0].as_str()), (MAX_RULES, "deny n7"));
}

#[test]
fn a_file_of_allowed_domains_is_taken_whole_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut taken) = (folder.path().join("domains"), Policy::default());
    assert!(taken.allow_file(&path).unwrap_err().cause().starts_with("cannot read"));
    fs::write(&path, "c.test\n\nhttp://d.test\n").unwrap();
    assert!(
        taken
            .allow_file(&path)
            .unwrap_err()
            .cause()
            .contains("domains, line 3: the target \"http://d.test\"")
    );
    fs::write(&path, b"\xef\xbb\xbfa.test\r\n\r\n# caf\xe9\r\n\t*.b.test:443  # why\r\n10.0.0.0/8").unwrap();
    taken.allow_file(&path).unwrap();
    assert_eq!(taken, policy("a.test *.b.test:443 10.0.0.0/8"));
    assert!(taken.allow_file("/dev/zero".as_ref()).unwrap_err().cause().contains("larger than 8 MiB"));
}
