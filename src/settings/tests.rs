//! These walk the flags that `serve` declares, so a new one is tested without being named here.

use std::fs;

use clap::{Arg, Args, Command, FromArgMatches};

use super::*;
use crate::cli::ServeFlags;

/// Two of each kind that a flag may take.
const VALUES: &str = "127.0.0.1:1 127.0.0.2:2 7s 9s 70000000 90000000 70000 90000 7 9 a.test b.test 10.0.0.0/8 ::1/128 true false";

/// Each of these needs the others.
const COMPANIONS: [&str; 3] = ["--gateway-tls=127.0.0.1:3", "--tls-cert=/cert", "--tls-key=/key"];

fn serve() -> Command {
    ServeFlags::augment_args(Command::new("serve").no_binary_name(true))
}

/// The settings, in a form that compares, from these flags and no variable.
fn resolve(flags: &[String]) -> Option<String> {
    let matches = serve().mut_args(|flag| flag.env(None)).try_get_matches_from(flags).ok()?;
    let ServeFlags { choices, config, .. } = ServeFlags::from_arg_matches(&matches).unwrap();
    let settings = Settings::resolve(choices, config.as_deref()).ok()?;
    Some(format!("{:?}", Settings { hidden: Vec::new(), ..settings }))
}

fn is_path(flag: &Arg) -> bool {
    flag.get_value_names().is_some_and(|names| names[0] == "FILE" || names[0] == "DIR")
}

#[test]
fn every_flag_has_its_variable_and_is_in_the_manual() {
    let pages = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let manual = String::from_iter(pages.filter_map(|page| fs::read_to_string(page.unwrap().path()).ok()));
    for flag in serve().get_arguments() {
        let name = flag.get_long().unwrap();
        let variable = format!("RINGWAY_{}", name.to_uppercase().replace('-', "_"));
        assert_eq!(flag.get_env(), Some(variable.as_ref()));
        assert!([' ', '`', '['].iter().any(|end| manual.contains(&format!("`--{name}{end}"))), "--{name}");
    }
}

#[test]
fn every_flag_is_a_key_that_means_the_same_and_yields_to_it() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("ringway.toml");
    for flag in serve().get_arguments().filter(|flag| flag.get_id() != "config") {
        let name = flag.get_long().unwrap();
        let with = |given: Option<&str>, file: &str| {
            fs::write(&config, file).unwrap();
            let others = COMPANIONS.into_iter().filter(|other| !other.starts_with(&format!("--{name}=")));
            let mut flags = Vec::from_iter(others.map(String::from));
            flags.push(format!("--config={}", config.display()));
            // A relative path in the file starts at the file's folder.
            let start = if is_path(flag) { folder.path() } else { Path::new("") };
            flags.extend(given.map(|value| format!("--{name}={}", start.join(value).display())));
            resolve(&flags)
        };
        let mut usable = VALUES.split(' ').filter_map(|value| Some((value, with(Some(value), "")?)));
        let [(one, by_one), (other, by_other)] =
            [(); 2].map(|()| usable.next().unwrap_or_else(|| panic!("VALUES lacks two for --{name}")));
        assert_ne!(by_one, by_other, "--{name} does nothing");

        for key in [name.into(), name.replace('-', "_"), name.to_uppercase()] {
            let forms = [format!("'{other}'"), format!("['{other}']"), other.into()];
            let mut lines = forms.into_iter().map(|form| format!("{key} = {form}"));
            let line =
                lines.find(|line| with(None, line).is_some()).unwrap_or_else(|| panic!("no key {key}"));
            assert_eq!(with(None, &line).as_ref(), Some(&by_other), "{line}");
            assert_eq!(with(Some(one), &line).as_ref(), Some(&by_one), "--{name} and {line}");
        }
    }
}

#[test]
fn only_loopback_may_go_without_a_key() {
    let resolves = |api: &str, key: Option<&str>| {
        let (api, state_dir) = (api.parse().ok(), Some("/state".into()));
        let given = Choices { api, state_dir, api_key_file: key.map(PathBuf::from), ..Choices::default() };
        Settings::resolve(given, None).map(drop).map_err(|error| error.remediation)
    };
    for api in ["127.0.0.1:1", "127.0.0.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
        assert_eq!(resolves(api, None), Ok(()), "{api}");
    }
    for api in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:0.0.0.0]:1"] {
        assert!(resolves(api, None).unwrap_err().contains("--api-key-file"), "{api}");
        assert_eq!(resolves(api, Some("/key")), Ok(()), "{api}");
    }
}
