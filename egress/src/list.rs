//! A file with one target a line.

use std::borrow::Cow;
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
    // A bare CR ends a line too, or a comment would swallow the rules after it.
    let text = decode(&bytes).replace("\r\n", "\n");
    for (line, number) in text.split(['\n', '\r']).zip(1..) {
        // Files that were joined keep a byte order mark each.
        let word = line.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default().trim();
        if !word.is_empty() {
            take(word, number).map_err(|error| error.at(format_args!("{shown}, line {number}")))?;
        }
    }
    Ok(())
}

/// UTF-16 is what Windows PowerShell writes. A comment may be in any other encoding too. In a target, what stands
/// for a bad byte is an error.
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes),
    };
    let (pairs, rest) = bytes.as_chunks();
    let units = pairs.iter().copied().map(unit).chain(rest.iter().map(|_| 0xfffd));
    String::from_utf16_lossy(&Vec::from_iter(units)).into()
}

pub fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}
