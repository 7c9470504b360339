//! Text as people save it. Every file that an operator writes, and every JSON body, is read through [`Text`].
//!
//! Nothing here does I/O, and nothing fails: what is not text is marked, and each format decides whether that
//! matters where it stands. In a comment it does not.

mod encoding;
#[cfg(test)]
mod tests;

/// Stands for bytes that are not text in the file's encoding, and for NUL, which is the sign of a mix of encodings.
pub const DAMAGE: char = char::REPLACEMENT_CHARACTER;

/// What to say of a line that has [`DAMAGE`].
pub const NOT_TEXT: &str = "it has bytes that are not text, or not in the encoding of the rest";

/// Decoded, with every line ending in LF.
pub struct Text {
    text: String,
    damaged_line: Option<usize>,
}

impl Text {
    /// Takes UTF-8, UTF-16 or UTF-32, in either order and with or without a mark, and lines that end in LF, CRLF or CR.
    pub fn decode(bytes: &[u8]) -> Self {
        let mut text = String::with_capacity(bytes.len());
        let (mut line, mut damaged_line, mut follows_return) = (1, None, false);
        encoding::each_character(bytes, |character| {
            match character {
                Some('\n') if follows_return => {}
                // A bare CR ends a line too, or a comment would swallow what follows it.
                Some('\n' | '\r') => {
                    text.push('\n');
                    line += 1;
                }
                Some('\0') | None => {
                    text.push(DAMAGE);
                    damaged_line.get_or_insert(line);
                }
                Some(character) => text.push(character),
            }
            follows_return = character == Some('\r');
        });
        Self { text, damaged_line }
    }

    /// The number of the first line in which [`DAMAGE`] was put.
    pub fn damaged_line(&self) -> Option<usize> {
        self.damaged_line
    }

    /// Each line that is not blank, [trimmed](trim), after its number.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &str)> {
        (1..).zip(self.text.split('\n').map(trim)).filter(|(_, line)| !line.is_empty())
    }

    /// For a parser of TOML or JSON: outside quotes, each [blank](is_blank) is a plain space. Lines keep their numbers.
    pub fn with_plain_spaces(&self) -> String {
        let (mut quote, mut is_escaped) = (None, false);
        let plain = self.text.chars().map(|character| {
            let was_escaped = std::mem::take(&mut is_escaped);
            match (quote, character) {
                (_, '\n') => quote = None,
                (None, '"' | '\'') => quote = Some(character),
                (None, _) if is_blank(character) => return ' ',
                (Some(_), _) if was_escaped => {}
                (Some('"'), '\\') => is_escaped = true,
                (Some(opening), _) if opening == character => quote = None,
                _ => {}
            }
            character
        });
        plain.collect()
    }
}

/// Whether an editor shows nothing for it: any space, the zero-width ones that come with a paste, the byte-order mark
/// that each of several joined files keeps, and the Ctrl-Z with which DOS's `copy` ends a file.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{2060}' | '\u{feff}' | '\u{1a}')
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}
