//! Ringway's own words, on standard error.

use std::io::{self, Write};

use rustix::termios::{OutputModes, tcgetattr};
use tracing::level_filters::LevelFilter;

use crate::error::Error;

/// Sends logs to standard error, from the level in `RINGWAY_LOG` or else `default`.
pub fn start_logging(default: LevelFilter) {
    let level = std::env::var("RINGWAY_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(default);
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false).with_ansi(false);
    logger.with_writer(|| Lines).init();
}

/// Prints one line for a person.
pub fn say(text: &str) {
    print(&format!("ringway: {text}"));
}

/// Prints one line for a program.
pub fn say_json(value: &serde_json::Value) {
    print(&ascii_json(value));
}

/// JSON leaves some control characters as they are, and only ever inside a string. This escapes them too.
pub fn ascii_json(value: &serde_json::Value) -> String {
    let text = value.to_string();
    let mut escaped = String::with_capacity(text.len());
    for unit in text.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => escaped.push(byte.into()),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    escaped
}

pub fn report(error: &Error) {
    say(&error.cause);
    print(&format!("  {}", error.remediation));
}

fn print(line: &str) {
    let _ = Lines.write(line.as_bytes());
}

/// Makes each write one harmless line, whoever chose the text in it.
struct Lines;

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut line = printable(String::from_utf8_lossy(bytes).trim_end_matches('\n'));
        let is_raw =
            tcgetattr(io::stderr()).is_ok_and(|modes| !modes.output_modes.contains(OutputModes::OPOST));
        line.push_str(if is_raw { "\r\n" } else { "\n" });
        // A closed standard error is no reason to stop, and leaves nobody to tell.
        let _ = io::stderr().write_all(line.as_bytes());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Escapes whatever a terminal would obey or not show.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            ' '..='~' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_a_terminal_would_obey_is_escaped() {
        assert_eq!(super::printable("\"é\" \x1b[2J\n\u{9b}\u{202e}"), r#""é" \u{1b}[2J\n\u{9b}\u{202e}"#);
    }
}
