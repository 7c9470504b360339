//! The daemon's settings: flags, then `RINGWAY_*` variables, then the configuration file, then defaults.

use std::env;
use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::BoolishValueParser;
use serde::Deserialize;

use crate::error::{Context, Error, Result};
use crate::limits::{DEFAULT_MAX_FORWARDS, MAX_FILE_BYTES};

// What one source says. The same fields are the flags, the variables and the file's keys.
#[derive(Args, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Choices {
    /// Where the REST API and /metrics listen. Off loopback it needs --api-key-file [default: 127.0.0.1:7700]
    #[arg(long, env = "RINGWAY_API", value_name = "IP:PORT")]
    api: Option<SocketAddr>,
    /// A file with the key that every call must carry [default: none; local callers need no key]
    #[arg(long, env = "RINGWAY_API_KEY_FILE", value_name = "FILE")]
    #[serde(alias = "api_key_file")]
    api_key_file: Option<PathBuf>,
    /// Accepted, but nothing listens there: this version has no gateway
    #[arg(long, env = "RINGWAY_GATEWAY", value_name = "IP:PORT")]
    gateway: Option<SocketAddr>,
    /// The private folder for sockets, logs and the generated key [default: $XDG_STATE_HOME/ringway]
    #[arg(long, env = "RINGWAY_STATE_DIR", value_name = "DIR")]
    #[serde(alias = "state_dir")]
    state_dir: Option<PathBuf>,
    /// Data-plane threads [default: one for each allowed CPU]
    #[arg(long, env = "RINGWAY_CORES", value_name = "N")]
    cores: Option<NonZeroUsize>,
    /// The most forwards that one sandbox may have [default: 16]
    #[arg(long, env = "RINGWAY_MAX_FORWARDS", value_name = "N")]
    #[serde(alias = "max_forwards")]
    max_forwards: Option<usize>,
    /// Keep sandboxes as records only. Whatever needs a guest answers 501
    #[arg(long, env = "RINGWAY_MOCK", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    mock: Option<bool>,
}

pub struct Settings {
    pub api: SocketAddr,
    pub api_key_file: Option<PathBuf>,
    pub gateway: Option<SocketAddr>,
    pub state_dir: PathBuf,
    pub cores: Option<NonZeroUsize>,
    pub max_forwards: usize,
    pub mock: bool,
    /// What no sandbox may see.
    pub hidden: Vec<PathBuf>,
}

impl Settings {
    pub fn resolve(given: Choices, config: Option<&Path>) -> Result<Self> {
        let file = Choices::read(config)?;
        let hidden = [&given, &file].into_iter().flat_map(Choices::private_paths).chain(default_state_dir());
        let settings = Self {
            hidden: hidden.collect(),
            api: given.api.or(file.api).unwrap_or((Ipv4Addr::LOCALHOST, 7700).into()),
            api_key_file: given.api_key_file.or(file.api_key_file),
            gateway: given.gateway.or(file.gateway),
            state_dir: given.state_dir.or(file.state_dir).or_else(default_state_dir).ok_or_else(|| {
                Error::invalid(
                    "there is no home folder to keep the state in",
                    "Name a folder with `--state-dir`.",
                )
            })?,
            cores: given.cores.or(file.cores),
            max_forwards: given.max_forwards.or(file.max_forwards).unwrap_or(DEFAULT_MAX_FORWARDS),
            mock: given.mock.or(file.mock).unwrap_or(false),
        };
        if !settings.api.ip().to_canonical().is_loopback() && settings.api_key_file.is_none() {
            return Err(Error::invalid(
                format!(
                    "the API starts programs, and {} would open it to the network with no key",
                    settings.api
                ),
                "Add `--api-key-file FILE`, or listen on 127.0.0.1.",
            ));
        }
        Ok(settings)
    }
}

/// What a daemon started from this environment would hide, for `run` to hide as well.
pub fn hidden_by_environment() -> Result<Vec<PathBuf>> {
    let path = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let file = Choices::read(path("RINGWAY_CONFIG").as_deref())?;
    let others = [path("RINGWAY_STATE_DIR"), path("RINGWAY_API_KEY_FILE"), default_state_dir()];
    Ok(file.private_paths().chain(others.into_iter().flatten()).collect())
}

impl Choices {
    fn read(config: Option<&Path>) -> Result<Self> {
        let Some(path) = config else { return Ok(Self::default()) };
        let text = read_text(path)?;
        let mut choices: Self = toml::from_str(&text).map_err(|error| {
            let start = error.span().map_or(0, |span| span.start);
            let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
            Error::invalid(
                format!("{}, line {line}: {}", path.display(), error.message()),
                "Mend the file. Its keys are the flags of `ringway serve --help`.",
            )
        })?;
        for named in [&mut choices.api_key_file, &mut choices.state_dir].into_iter().flatten() {
            *named = path.parent().unwrap_or(path).join(&named);
        }
        Ok(choices)
    }

    fn private_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.state_dir.iter().chain(&self.api_key_file).cloned()
    }
}

fn default_state_dir() -> Option<PathBuf> {
    let chosen = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(chosen.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("ringway"))
}

/// A small text file, without its byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .context(format_args!("read {}", path.display()))?;
    match str::from_utf8(&bytes) {
        Ok(text) if bytes.len() as u64 <= MAX_FILE_BYTES => Ok(text.trim_start_matches('\u{feff}').into()),
        _ => Err(Error::invalid(
            format!("{} is not UTF-8 text of at most {MAX_FILE_BYTES} bytes", path.display()),
            "Check the path, and save the file as UTF-8.",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_may_go_without_a_key() {
        let resolves = |api: &str, key: Option<&str>| {
            let (api, state_dir) = (api.parse().ok(), Some("/state".into()));
            let given =
                Choices { api, state_dir, api_key_file: key.map(PathBuf::from), ..Choices::default() };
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
}
