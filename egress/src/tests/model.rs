//! The indexed rules against a plain walk through them.

use std::net::SocketAddr;

use ipnet::IpNet;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::{chain, connect, rules};
use crate::spoken::Said;
use crate::{Action, Denial, Kind, Reason, Rule, Source, Spoken};

const NAMES: &[&str] = &["t", "a.t", "b.t", "a.a.t", "ba.t", "b.a.a.t"];
const TARGETS: &[&str] = &[
    "t",
    "a.t",
    "b.t",
    "a.a.t",
    "*.t",
    "*.a.t",
    "*.a.a.t",
    "10.0.0.1",
    "10.0.0.0/31",
    "10.0.0.0/8",
    "0.0.0.0/0",
];
const ADDRESSES: &[&str] = &["10.0.0.0", "10.0.0.1", "10.0.0.2", "11.0.0.1"];

type Word = (&'static str, &'static str, &'static str);

fn words() -> impl Strategy<Value = Vec<Word>> {
    let signs = select(&["+", "+", "-", "-", "++", "--"][..]);
    prop::collection::vec((signs, select(TARGETS), select(&["", ":1", ":2", ":1,2"][..])), 0..8)
}

fn written(words: &[Word], allows: bool) -> String {
    let words = words.iter().map(|(sign, target, ports)| format!("{sign}{target}{ports} "));
    words.collect::<String>() + if allows { "*" } else { "" }
}

/// The tier of the first match, and whether it allows.
fn walk(words: &[Word], subject: &str, port: u16) -> Option<(usize, bool)> {
    let covers = |target: &str| match (target.parse::<IpNet>(), subject.parse::<std::net::IpAddr>()) {
        (Ok(net), Ok(address)) => net.contains(&address),
        _ => target == subject || target.strip_prefix('*').is_some_and(|suffix| subject.ends_with(suffix)),
    };
    let matching = words.iter().filter(|(_, target, ports)| {
        covers(target) && (ports.is_empty() || ports.contains(&port.to_string()))
    });
    let tier = |sign| ["--", "++"].iter().position(|tier| *tier == sign).unwrap_or(2);
    matching.map(|(sign, ..)| (tier(*sign), sign.starts_with('+'))).min_by_key(|(tier, _)| *tier)
}

fn rubbish() -> impl Strategy<Value = String> {
    let pieces =
        ["a", "B", "-", "_", ".", "*", ":", "::", "/", "[", "]", "1", "0x", "ü", "'", "$", " ", "\x1b", "%"];
    prop::collection::vec(select(pieces.to_vec()), 0..8).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_name_is_resolved_if_some_port_is_allowed(words in words(), allows: bool, name in select(NAMES)) {
        let expected = (1..=3).any(|port| walk(&words, name, port).map_or(allows, |(_, allows)| allows));
        prop_assert_eq!(rules(&written(&words, allows)).lookup(&chain(name)).is_ok(), expected);
    }

    #[test]
    fn an_address_is_opened_by_its_rule_or_by_its_name(
        words in words(), allows: bool, address in select(ADDRESSES), name in select(NAMES), port in 1..=3u16,
    ) {
        let (rules, to) = (rules(&written(&words, allows)), format!("{address}:{port}"));
        let by_address = walk(&words, address, port);
        prop_assert_eq!(connect(&rules, &to, "").is_ok(), by_address.map_or(allows, |(_, allows)| allows));

        let expected = match (by_address, walk(&words, name, port)) {
            (Some((address, true)), Some((name, false))) if address == name => return Ok(()),
            (Some((address, true)), Some((name, false))) => address < name,
            (Some((address, false)), Some((name, true))) => name < address,
            (Some((_, allows)), _) | (None, Some((_, allows))) => allows,
            (None, None) => allows,
        };
        prop_assert_eq!(connect(&rules, &to, name).is_ok(), expected);
    }

    #[test]
    fn any_word_is_a_rule_that_reads_back_or_a_printable_error(word in rubbish()) {
        match Rule::from_word(Action::Deny, &word) {
            Ok(rule) => {
                let again = Rule::from_word(Action::Deny, &rule.to_string()["deny ".len()..]).unwrap();
                prop_assert_eq!((again.target, again.ports), (rule.target, rule.ports));
            }
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn what_a_guest_says_is_safe_in_a_terminal_and_a_shell(name in rubbish()) {
        let to: Option<SocketAddr> = "198.51.100.7:80".parse().ok();
        let name = Said::parse(Spoken::Http, name.as_bytes()).text();
        let denial = Denial::new(Kind::Http, Some(name), to, Reason::new(Source::DefaultAction, "deny"));
        prop_assert!(denial.to_string().bytes().all(|byte| matches!(byte, b' '..=b'~')));
        if let Some(flag) = denial.flag() {
            prop_assert!(flag.starts_with("--allow=-") || !flag.starts_with("--allow -"));
            prop_assert!(flag[8..].bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)));
        }
    }
}
