//! `docs/limits.md` against `ringway serve --help`, and that against the code.

use std::collections::BTreeMap;

use ringway_http::limits::{BODY_TIMEOUT, HEAD_TIMEOUT, IDLE_TIMEOUT};
use ringway_proxy::{
    DEFAULT_BUFFER_BYTES, DEFAULT_SANDBOX_BUFFER_BYTES, DEFAULT_SANDBOX_CONNECTIONS, DEFAULT_STREAMS,
};

use crate::support::ringway;

/// The default of each flag that sets a most, a size or a time.
fn limits_in_help() -> BTreeMap<String, String> {
    let help = String::from_utf8(ringway().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let mut entries: Vec<String> = Vec::new();
    for line in help.lines().map(str::trim) {
        match entries.last_mut() {
            Some(entry) if !line.starts_with('-') => *entry += &format!(" {line}"),
            _ => entries.push(line.into()),
        }
    }
    let limit = |entry: &String| {
        let [flag, value] = [0, 1].map(|index| entry.split(' ').nth(index).unwrap_or_default());
        (flag.starts_with("--max-") || matches!(value, "<DURATION>" | "<SIZE>")).then(|| {
            let default = entry.split_once("[default: ").and_then(|(_, rest)| rest.split_once(']'));
            (flag.into(), default.unwrap_or_else(|| panic!("{flag} names no default")).0.into())
        })
    };
    entries.iter().filter_map(limit).collect()
}

#[test]
fn the_page_has_every_such_flag_with_its_default_and_no_other() {
    let first_table = include_str!("../../docs/limits.md").split("\n###").next().unwrap();
    let rows = first_table.lines().filter_map(|line| {
        let [_, flag, default, ..] = Vec::from_iter(line.split('|').map(str::trim))[..] else { return None };
        let flag = flag.strip_prefix("`--")?.split([' ', '`']).next()?;
        Some((format!("--{flag}"), default.trim_matches('`').to_owned()))
    });
    assert_eq!(BTreeMap::from_iter(rows), limits_in_help());
}

#[test]
fn the_help_names_the_defaults_that_the_data_plane_has() {
    let help = limits_in_help();
    for (flag, default) in [
        ("--max-sandbox-connections", DEFAULT_SANDBOX_CONNECTIONS.to_string()),
        ("--max-streams", DEFAULT_STREAMS.to_string()),
        ("--max-buffer", format!("{}GiB", DEFAULT_BUFFER_BYTES as f64 / f64::from(1 << 30))),
        ("--max-sandbox-buffer", format!("{}MiB", DEFAULT_SANDBOX_BUFFER_BYTES >> 20)),
    ] {
        assert_eq!(help[flag], default, "{flag}");
    }
    for (flag, default) in
        [("--head-timeout", HEAD_TIMEOUT), ("--idle-timeout", IDLE_TIMEOUT), ("--body-timeout", BODY_TIMEOUT)]
    {
        assert_eq!(humantime::parse_duration(&help[flag]), Ok(default), "{flag}");
    }
}
