//! Tests of the parts that are told the time, and what the host's addresses are.

mod files;
mod guards;
mod memory;
mod model;
mod precedence;
mod throttle;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::address::{self, Place};
use crate::decide::{Always, Rules};
use crate::memory::Chain;
use crate::name::Name;
use crate::rule_set::RuleSet;
use crate::{Action, Policy, Reason, Rule, Source};

const OWN_PORT: u16 = 7700;

/// From words such as `+a.test:443` and `-*.b.test` for the sandbox, `++` and `--` for the operator's files,
/// and `*` to allow by default.
fn rules(words: &str) -> Rules {
    let (mut deny, mut allow, mut own) = (RuleSet::default(), RuleSet::default(), Vec::new());
    for (word, line) in words.split_whitespace().filter(|word| *word != "*").zip(1..) {
        let action = if word.starts_with('+') { Action::Allow } else { Action::Deny };
        let rule = Rule::from_word(action, word.trim_start_matches(['+', '-'])).unwrap();
        match &word[..2] {
            "--" => deny.push(rule, Some(line)),
            "++" => allow.push(rule, Some(line)),
            _ => own.push(rule),
        }
    }
    let default = if words.split_whitespace().any(|word| word == "*") { Action::Allow } else { Action::Deny };
    let always = Always { deny: deny.into(), allow: allow.into() };
    Rules { always, policy: Policy::new(default, own).unwrap() }
}

/// From `name>alias>alias`.
fn chain(text: &str) -> Arc<Chain> {
    let mut names = text.split('>').map(|name| Name::parse(name.as_bytes()).unwrap());
    Arc::new(Chain { name: names.next().unwrap(), aliases: names.collect() })
}

fn chains(text: &str) -> Vec<Arc<Chain>> {
    text.split_whitespace().map(chain).collect()
}

fn place(address: IpAddr) -> Place {
    match address.to_string().as_str() {
        "192.0.2.1" | "2001:db8::1" => Place::Host,
        "192.0.2.255" => Place::Broadcast,
        "192.0.2.99" => Place::Unknown,
        _ => Place::Elsewhere,
    }
}

fn connect(rules: &Rules, to: &str, names: &str) -> Result<(), Reason> {
    let to: SocketAddr = to.parse().unwrap();
    let to = SocketAddr::new(to.ip().to_canonical(), to.port());
    rules.connection(to, address::guard(to.ip(), to.port() == OWN_PORT, place), &chains(names))
}

/// `ok`, `default`, `guard`, or the rule that denies.
fn outcome(decision: Result<(), Reason>) -> String {
    match decision {
        Ok(()) => "ok".into(),
        Err(Reason { source: Source::DefaultAction, .. }) => "default".into(),
        Err(Reason { source: Source::Guard, .. }) => "guard".into(),
        Err(reason) => reason.text,
    }
}
