//! Tells whether any common server might take a first line for an HTTP request.

use ringway_http::is_token;

const VERSION: &[u8] = b"HTTP/";

#[derive(Default)]
pub(super) struct Sniffer {
    /// How many have begun.
    words: usize,
    is_in_word: bool,
    /// How much of [`VERSION`] this word has matched, while it does.
    matched: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sniffed {
    Unclear,
    /// A method, a target and the start of a version.
    Request,
    /// The line has ended with no version.
    Line,
    Other,
}

impl Sniffer {
    /// Takes `input` up to the byte that makes it clear.
    pub(super) fn read(&mut self, input: &mut &[u8]) -> Sniffed {
        while let Some(&byte) = input.split_off_first() {
            if byte == b'\n' {
                return Sniffed::Line;
            } else if is_space(byte) {
                self.is_in_word = false;
                continue;
            }
            if !std::mem::replace(&mut self.is_in_word, true) {
                self.words += 1;
                self.matched = (self.words > 2).then_some(0);
            }
            if self.words == 1 && !is_token(byte) {
                return Sniffed::Other;
            }
            self.matched =
                self.matched.filter(|&at| VERSION[at].eq_ignore_ascii_case(&byte)).map(|at| at + 1);
            if self.matched == Some(VERSION.len()) {
                return Sniffed::Request;
            }
        }
        Sniffed::Unclear
    }
}

/// What RFC 9112 §3 lets a server take for a space, and what Python's servers do besides.
pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b'\t'..=b'\r' | 0x1c..=b' ' | 0x85 | 0xa0)
}

pub(super) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| is_space(byte)).filter(|word| !word.is_empty())
}

pub(super) fn is_target(word: &[u8]) -> bool {
    matches!(word, [b'/' | b'*', ..]) || after_scheme(word).is_some()
}

/// What follows `scheme://`.
pub(super) fn after_scheme(target: &[u8]) -> Option<&[u8]> {
    let is_of_scheme = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    target[target.iter().take_while(is_of_scheme).count()..].strip_prefix(b"://")
}
