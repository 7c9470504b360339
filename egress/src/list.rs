//! A file with one target a line.

use std::io::{self, Read};
use std::path::Path;

use ringway_text::{DAMAGE, NOT_TEXT, Text, trim};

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
    for (number, line) in Text::decode(&bytes).lines() {
        // A comment may be in any encoding.
        let taken = match trim(line.split('#').next().unwrap_or_default()) {
            "" => Ok(()),
            word if word.contains(DAMAGE) => Err(Error::new(NOT_TEXT, "Save the file as UTF-8.")),
            word => take(word, number),
        };
        taken.map_err(|error| error.at(format_args!("{shown}, line {number}")))?;
    }
    Ok(())
}

pub fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}
