//! The configuration file and key files. A fault has its file and line, and quotes no value.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use ringway_text::{DAMAGE, NOT_TEXT, Text, is_blank, trim};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::names;
use crate::error::{Context, Error, Result};
use crate::limits::MAX_FILE_BYTES;
use crate::secret::{Secret, without_value};

/// What is wrong, and at which byte of the text.
struct Fault(usize, String);

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        let unknown = error.message().strip_prefix("unknown field `").and_then(|rest| rest.split_once('`'));
        let cause = match unknown {
            Some((key, _)) => format!("unknown field `{key}`{}", names::hint(key, names::keys())),
            None => without_value(error.message()),
        };
        Self(error.span().map_or(0, |span| span.start), cause)
    }
}

pub(super) fn read_config<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = read_text(path)?.with_plain_spaces();
    parse_config(&text).map_err(|Fault(start, cause)| {
        let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
        at_line(
            path,
            line,
            cause,
            "Mend the file. It is TOML, and its keys are the flags of `ringway serve --help`.",
        )
    })
}

fn parse_config<T: DeserializeOwned>(text: &str) -> Result<T, Fault> {
    let written = DeTable::parse(text)?;
    let (whole, mut tidy) = (written.span(), DeTable::new());
    let mut entries = Vec::from_iter(written.into_inner());
    entries.sort_by_key(|(key, _)| key.span().start);
    for (key, mut value) in entries {
        let name = trim(key.get_ref()).to_ascii_lowercase().replace('_', "-");
        trim_strings(&mut value)?;
        if tidy.insert(Spanned::new(key.span(), name.clone().into()), value).is_some() {
            return Err(Fault(key.span().start, format!("`{name}` is given twice")));
        }
    }
    Ok(T::deserialize(Deserializer::from(Spanned::new(whole, tidy)))?)
}

fn trim_strings(value: &mut Spanned<DeValue>) -> Result<(), Fault> {
    let start = value.span().start;
    match value.get_mut() {
        DeValue::String(text) if text.contains(DAMAGE) => return Err(Fault(start, NOT_TEXT.into())),
        // As a path, it would name the file's own folder.
        DeValue::String(text) if trim(text).is_empty() => {
            return Err(Fault(start, "the value is empty; leave its key out to have the default".into()));
        }
        DeValue::String(text) => *text = trim(text).to_owned().into(),
        DeValue::Array(values) => values.iter_mut().try_for_each(trim_strings)?,
        _ => {}
    }
    Ok(())
}

pub fn read_key(path: &Path) -> Result<Secret> {
    const REMEDY: &str =
        "Put one word of printable ASCII in it, such as the output of `openssl rand -hex 32`.";
    let text = read_text(path)?;
    let mut lines = text.lines();
    let Some((line, word)) = lines.next() else {
        return Err(Error::invalid(format!("{} does not hold a key", path.display()), REMEDY));
    };
    let (line, fault) = match (Secret::parse(word), lines.next()) {
        (Some(key), None) => return Ok(key),
        (Some(_), Some((second, _))) => (second, "there is more after the key's line"),
        (None, _) if word.contains(DAMAGE) => (line, NOT_TEXT),
        (None, _) if word.contains(is_blank) => (line, "the key has a space in it"),
        (None, _) => (line, "the key has a character that is not printable ASCII"),
    };
    Err(at_line(path, line, fault, REMEDY))
}

fn at_line(path: &Path, line: usize, cause: impl Display, remedy: &str) -> Error {
    Error::invalid(format!("{}, line {line}: {cause}", path.display()), remedy)
}

fn read_text(path: &Path) -> Result<Text> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .context(format_args!("read {}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let cause = format!("{} is not text of at most {MAX_FILE_BYTES} bytes", path.display());
        return Err(Error::invalid(cause, "Check the path."));
    }
    Ok(Text::decode(&bytes))
}
