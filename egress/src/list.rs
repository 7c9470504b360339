//! A file with one target a line.

use std::io::{self, Read};
use std::path::Path;

use crate::error::Error;
use crate::limits::MAX_FILE_BYTES;

/// Gives `take` each word and the number of its line. An error names the file, and the line if it has one.
pub fn read(
    path: &Path,
    file: io::Result<impl Read>,
    mut take: impl FnMut(&str, usize) -> Result<(), Error>,
) -> Result<(), Error> {
    let shown = shown(path);
    let mut bytes = Vec::new();
    file.and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)).map_err(|error| {
        Error::new(
            format!("cannot read {shown}: {error}"),
            "Make it a text file that Ringway's user may read.",
        )
    })?;
    if bytes.len() > MAX_FILE_BYTES {
        let cause = format!("{shown} is larger than {} MiB", MAX_FILE_BYTES >> 20);
        return Err(Error::new(cause, "Join some rules with *.suffix or a CIDR range."));
    }
    // A comment may be in any encoding. In a target, what stands for a bad byte is an error.
    let text = String::from_utf8_lossy(&bytes);
    for (line, number) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
        let word = line.split('#').next().unwrap_or_default().trim();
        if !word.is_empty() {
            take(word, number).map_err(|error| error.at(format_args!("{shown}, line {number}")))?;
        }
    }
    Ok(())
}

pub fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}
