//! Egress rules: a word, a policy in JSON, and a file. The first byte chooses which.
//!
//! - What is accepted can be written and read back, and means the same in capitals.
//! - No rule opens loopback, however it is spelt.
//! - A file means what its words do, in any encoding and with any ends of line.
//! - An error is one printable line of bounded length.

use std::fs::File;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ringway_egress::{Action, Error, Policy, Rule};
use ringway_text::{DAMAGE, Text, trim};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::input::Input;

const MAX_ERROR_BYTES: usize = 2 << 10;

thread_local! {
    static FILE: File = memfd_create("rules", MemfdFlags::CLOEXEC).unwrap().into();
}

pub fn check(mut input: Input<'_>) {
    let (form, bytes) = (input.below(4), input.text());
    match (form, str::from_utf8(&bytes)) {
        (0, Ok(word)) => check_word(Action::Allow, word),
        (1, Ok(word)) => check_word(Action::Deny, word),
        (2, _) => check_json(&bytes),
        // With either of these it is no plain UTF-8.
        (_, Ok(text)) if !text.contains(['\0', DAMAGE]) => check_file(text),
        _ => read_file(&bytes).iter().for_each(check_policy),
    }
}

fn check_error(error: &Error) {
    let text = error.to_string();
    assert!(!text.contains(char::is_control) && text.len() <= MAX_ERROR_BYTES, "{text:?}");
    assert!(!error.cause().is_empty() && !error.remedy().is_empty());
}

/// As the API reads a body. Tidying it leaves clean JSON as it was.
fn check_json(bytes: &[u8]) {
    let tidied = serde_json::from_str::<Policy>(&Text::decode(bytes).with_plain_spaces()).ok();
    tidied.iter().for_each(check_policy);
    if let Ok(clean) = serde_json::from_slice(bytes) {
        assert_eq!(tidied, Some(clean));
    }
}

fn check_word(action: Action, word: &str) {
    let outcome = Rule::from_word(action, word).inspect_err(check_error);
    assert_eq!(Rule::from_word(action, &word.to_ascii_uppercase()).is_ok(), outcome.is_ok());
    if let Ok(rule) = outcome {
        check_policy(&Policy::new(Action::Deny, vec![rule]).unwrap());
    }
}

/// The rule's action and target, and its ports.
fn parts(rule: &Rule) -> (Action, String, serde_json::Value) {
    let mut json = serde_json::to_value(rule).unwrap();
    let action = serde_json::from_value(json["action"].take()).unwrap();
    (action, json["target"].as_str().unwrap().into(), json["ports"].take())
}

fn check_policy(policy: &Policy) {
    let written = serde_json::to_vec(policy).unwrap();
    assert_eq!(&serde_json::from_slice::<Policy>(&written).unwrap(), policy);
    for rule in policy.rules().iter().take(4) {
        let (action, target, ports) = parts(rule);
        let shown = rule.to_string();
        let again =
            Rule::from_word(action, shown.split_once(' ').unwrap().1).expect("it cannot be read as shown");
        assert_eq!(parts(&again).2, ports, "{shown}");
        let mut both = Policy::new(Action::Deny, vec![rule.clone(), again]).unwrap();
        both.remove(&[target.to_ascii_uppercase()]).unwrap();
        assert_eq!(both.rules(), [], "{shown} has another target in capitals, or as it is shown");

        let host = target.trim_matches(['[', ']']).trim_end_matches('.');
        let is_loopback = match host.parse::<IpAddr>() {
            Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
            Err(_) => host.rsplit('.').next().is_some_and(|label| label.eq_ignore_ascii_case("localhost")),
        };
        assert!(action == Action::Deny || !is_loopback, "{shown} is accepted");
    }
}

fn read_file(bytes: &[u8]) -> Result<Policy, Error> {
    FILE.with(|file| {
        file.set_len(0).and_then(|()| file.write_all_at(bytes, 0)).unwrap();
        let mut policy = Policy::default();
        let outcome = policy.allow_file(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())));
        assert!(outcome.is_ok() || policy == Policy::default(), "a bad file was half taken");
        outcome.inspect_err(check_error).map(|()| policy)
    })
}

fn check_file(text: &str) {
    let lines = Vec::from_iter(text.split(['\n', '\r']).map(|line| line.replace('\u{feff}', "")));
    let clean = read_file(lines.join("\n").as_bytes());
    let untidy = format!("\u{feff}{}", lines.join(" \t\r\n"));
    assert_eq!(read_file(untidy.as_bytes()), clean);
    assert_eq!(read_file(&Vec::from_iter(untidy.encode_utf16().flat_map(u16::to_le_bytes))), clean);

    let mut policy = Policy::default();
    let words = lines.iter().map(|line| trim(line.split('#').next().unwrap()));
    let first_bad = words.zip(1..).find(|(word, _)| !word.is_empty() && policy.allow(word).is_err());
    match (clean, first_bad) {
        (Err(error), Some((_, line))) => assert!(error.cause().contains(&format!("line {line}:")), "{error}"),
        (clean, first_bad) => assert_eq!((clean, first_bad), (Ok(policy), None)),
    }
}
