//! The `RINGWAY_*` variables as people set them.

#![allow(unsafe_code)]

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue};
use tracing::level_filters::LevelFilter;

use super::names;

const PREFIX: &str = "RINGWAY_";
const LOG: &str = "RINGWAY_LOG";

fn ours() -> impl Iterator<Item = (String, OsString)> {
    let named = env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    named.filter(|(name, _)| name.to_ascii_uppercase().starts_with(PREFIX))
}

/// Trims each value, since a file of variables may have CRLF, and unsets what is empty, since that is what a
/// template makes of a value that it was not given.
///
/// `main` calls this before it starts a thread.
pub fn tidy_variables() {
    for (name, value) in ours().filter(|(name, _)| name.starts_with(PREFIX)) {
        // SAFETY: there is no other thread to read the environment meanwhile.
        unsafe {
            match value.to_str().map(ringway_text::trim) {
                Some("") => env::remove_var(name),
                Some(trimmed) if trimmed != value => env::set_var(name, trimmed),
                _ => {}
            }
        }
    }
}

/// Only warns, since Kubernetes sets such variables for a service named `ringway`. No value is shown.
pub(super) fn warn_of_strangers() {
    let known = [names::variables(), vec![LOG.into()]].concat();
    for (name, value) in ours() {
        if !known.contains(&name) {
            tracing::warn!("{name} is no setting, and is ignored{}", names::hint(&name, known.clone()));
        } else if name == LOG && value.to_string_lossy().parse::<LevelFilter>().is_err() {
            tracing::warn!("{LOG} is ignored: it is not one of off, error, warn, info, debug and trace");
        }
    }
}

/// `clap` names the flag even if the value that it refuses came from the flag's variable.
pub fn blame_variable(mut error: clap::Error) -> clap::Error {
    if let Some(ContextValue::String(usage)) = error.get(ContextKind::InvalidArg)
        && let Some(ContextValue::String(refused)) = error.get(ContextKind::InvalidValue)
        && let Some(flag) = usage.strip_prefix("--").and_then(|usage| usage.split([' ', '=', '[']).next())
        && let name = format!("{PREFIX}{}", flag.to_ascii_uppercase().replace('-', "_"))
        && env::var(&name)
            .is_ok_and(|value| value == *refused || value.split(',').any(|part| part == refused))
    {
        error.insert(ContextKind::InvalidArg, ContextValue::String(name));
    }
    error
}
