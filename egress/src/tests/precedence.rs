use super::{chain, chains, connect, outcome, rules};
use crate::Spoken::{self, Http, Tls};
use crate::memory::Chain;
use crate::name::Name;
use crate::spoken::Said;

const TO: &str = "198.51.100.7:443";

#[test]
fn lookups() {
    for (words, name, expected) in [
        ("", "a.test", "default"),
        ("*", "a.test", "ok"),
        ("+A.Test.", "a.TEST.", "ok"),
        ("+a.test", "b.a.test", "default"),
        ("+*.a.test", "a.test", "default"),
        ("+*.a.test", "ba.test", "default"),
        ("+*.a.test", "b.a.test.evil", "default"),
        ("+*.a.test", "_srv._tcp.b.a.test", "ok"),
        ("+Bücher.test", "xn--bcher-kva.test", "ok"),
        ("+0.0.0.0/0", "a.test", "default"),
        // The first match decides, not the closest.
        ("+*.test -a.test", "a.test", "ok"),
        ("-a.test +*.test", "a.test", "deny a.test"),
        ("+a.test ++a.test --*.test", "a.test", "deny *.test"),
        ("-a.test ++*.test", "a.test", "ok"),
        // Some port must be left.
        ("+a.test:443", "a.test", "ok"),
        ("* -a.test:22", "a.test", "ok"),
        ("-a.test:443 +a.test:443", "a.test", "default"),
        ("--a.test:443 +a.test:443", "a.test", "deny a.test:443"),
        ("--a.test:443 +*.test:443,80", "a.test", "ok"),
        ("+a.test:443 -a.test", "a.test", "ok"),
        // An alias need not be allowed, but must not be denied.
        ("+a.test", "a.test>cdn.net>edge.net", "ok"),
        ("+cdn.net", "a.test>cdn.net", "default"),
        ("+a.test -cdn.net", "a.test>cdn.net>edge.net", "deny cdn.net"),
        ("* -edge.net", "a.test>cdn.net>edge.net", "deny edge.net"),
        ("+a.test:443 -cdn.net", "a.test>cdn.net", "deny cdn.net"),
        ("+a.test -cdn.net:22", "a.test>cdn.net", "ok"),
        ("+a.test +cdn.net:443 -cdn.net", "a.test>cdn.net", "ok"),
        ("++a.test -cdn.net", "a.test>cdn.net", "ok"),
        ("++a.test --cdn.net", "a.test>cdn.net", "deny cdn.net"),
    ] {
        assert_eq!(outcome(rules(words).lookup(&chain(name))), expected, "{name} under {words}");
    }
}

#[test]
fn odd_labels_match_nothing_and_are_not_resolved() {
    let labels: [&[&[u8]]; 5] = [
        &[b"x.good", b"test"],
        &[b"evil.test"],
        &[b"evil", b"test\0", b"good", b"test"],
        &[b"\x1b[2J \xff", b"good", b"test"],
        &[b"a\\", b"good", b"test"],
    ];
    for labels in labels {
        let name = Name::from_labels(labels.iter().copied());
        assert!(name.as_str().bytes().all(|byte| byte.is_ascii_graphic()), "{name}");
        assert_eq!(name.parents().count(), labels.len() - 1, "{name}");
        let chain = Chain { name, aliases: Vec::new() };
        assert_eq!(outcome(rules("* +*.good.test").lookup(&chain)), "guard");
    }
}

#[test]
fn connections() {
    for (words, names, expected) in [
        ("", "", "default"),
        ("*", "", "ok"),
        ("+198.51.100.7", "", "ok"),
        ("+198.51.100.200/24", "", "ok"),
        ("+::ffff:198.51.100.0/120", "", "ok"),
        ("+::/0", "", "default"),
        ("+198.51.100.0/24:80", "", "default"),
        ("+198.51.0.0/16 -198.51.100.7", "", "ok"),
        ("-198.51.0.0/16 +198.51.100.7", "", "deny 198.51.0.0/16"),
        ("* -198.51.100.7:22", "", "ok"),
        ("++198.51.100.7 --0.0.0.0/0", "", "deny 0.0.0.0/0"),
        // A name opens its address, at its ports.
        ("+a.test", "", "default"),
        ("+a.test", "a.test", "ok"),
        ("+a.test:80", "a.test", "default"),
        ("+a.test:80 +b.test:443", "a.test b.test", "ok"),
        ("-a.test:443 +a.test", "a.test", "deny a.test:443"),
        ("+b.test", "a.test", "default"),
        ("+a.test -cdn.net:443", "a.test>cdn.net", "deny cdn.net:443"),
        // An address rule closes it, wherever it stands in the same tier.
        ("+a.test -198.51.100.0/24", "a.test", "deny 198.51.100.0/24"),
        ("+a.test +198.51.100.7 -198.51.100.0/24", "a.test", "ok"),
        ("* -198.51.100.0/24", "a.test", "deny 198.51.100.0/24"),
        ("++a.test -198.51.100.0/24", "a.test", "ok"),
        ("++a.test --198.51.100.0/24", "a.test", "deny 198.51.100.0/24"),
        // A denied name closes an address that is otherwise open, if no other name led there.
        ("* -a.test:443", "a.test", "deny a.test:443"),
        ("* -a.test:22", "a.test", "ok"),
        ("* -a.test", "a.test b.test", "ok"),
        ("+0.0.0.0/0 --a.test", "a.test", "deny a.test"),
        ("+198.51.100.7 -a.test", "a.test", "ok"),
    ] {
        assert_eq!(outcome(connect(&rules(words), TO, names)), expected, "{names} under {words}");
    }
}

#[test]
fn spoken_names() {
    let table: &[(&str, Spoken, &[u8], &str)] = &[
        ("+a.test", Tls, b"A.test.", "ok"),
        ("+a.test", Http, b"a.test:8443", "ok"),
        ("+a.test", Http, b"a.test.:", "ok"),
        ("+a.test", Tls, b"b.test", "default"),
        ("+a.test +b.test", Tls, b"b.test", "ok"),
        ("+a.test +b.test:80", Http, b"b.test:80", "default"),
        ("+a.test", Http, b"198.51.100.7:443", "ok"),
        ("+a.test", Http, b"[::ffff:198.51.100.7]", "ok"),
        ("+a.test", Http, b"198.51.100.8", "guard"),
        ("+a.test", Http, b"", "guard"),
        ("+a.test", Tls, b"a.test:443", "guard"),
        ("+*.test", Http, b"evil.net:1@a.test", "guard"),
        ("+*.test", Http, b"evil.net/.test", "guard"),
        ("+*.test", Http, b"evil.net, a.test", "guard"),
        ("+*.test", Tls, b"evil.net\0.test", "guard"),
        ("+*.test", Tls, b"\xff.test", "guard"),
        ("+*.test", Tls, b".test", "guard"),
        // An open address takes any name but a denied one, or one that could pass for it.
        ("+198.51.100.7", Tls, b"b.test", "ok"),
        ("*", Http, b"not a name", "ok"),
        ("* -b.test", Http, b"", "ok"),
        ("* -b.test", Http, b"B.test.:80", "deny b.test"),
        ("* -b.test", Http, b"b.test..", "guard"),
        ("* -b.test", Http, b"b.test:x", "guard"),
        ("++198.51.100.7 -b.test", Tls, b"b.test", "deny b.test"),
        // The operator's name does not open the sandbox's denied range to the sandbox's names.
        ("++a.test +b.test -198.51.100.0/24", Tls, b"a.test", "ok"),
        ("++a.test +b.test -198.51.100.0/24", Tls, b"b.test", "deny 198.51.100.0/24"),
        ("+*.test -tracker.net", Tls, b"c.test", "deny tracker.net"),
    ];
    for (words, spoken, name, expected) in table {
        let said = Said::parse(*spoken, name);
        let decision = rules(words).spoken(TO.parse().unwrap(), &chains("a.test c.test>tracker.net"), &said);
        assert_eq!(outcome(decision), *expected, "{} under {words}", name.escape_ascii());
    }
}
