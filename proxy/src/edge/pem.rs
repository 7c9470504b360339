//! A PEM file as people save it, made fit for a strict reader.

use ringway_text::{Text, is_blank};

/// It never quotes the file.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {fault}")]
pub(super) struct Fault {
    line: usize,
    fault: &'static str,
}

/// The file's sections, without what stands between them. The reader would skip some damage in silence, and so serve
/// a chain with a link missing.
pub(super) fn sections(bytes: &[u8]) -> Result<String, Fault> {
    let (mut tidy, mut open) = (String::new(), None::<(usize, String)>);
    let cut_short = |line| Fault { line, fault: "the section that begins here is cut short" };
    for (line, text) in Text::decode(bytes).lines() {
        let fail = |fault| Err(Fault { line, fault });
        // `cat` joins two marker lines if the first file lacks its last line end.
        let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
        for part in text.split('\n') {
            let part = match (Marker::parse(part), open.take()) {
                (Some(Marker::Begin(label)), None) => {
                    format!("-----BEGIN {}-----", open.insert((line, label)).1)
                }
                (Some(Marker::End(label)), Some((_, begun))) if label == begun => {
                    format!("-----END {label}-----")
                }
                (Some(_), Some((start, _))) => return Err(cut_short(start)),
                (Some(Marker::End(_)), None) => return fail("a section ends that has not begun"),
                (None, None) => continue,
                (None, Some(_)) if part.starts_with("Proc-Type:") => return fail("the key is encrypted"),
                (None, section) => {
                    open = section;
                    let digits = part.replace(is_blank, "");
                    if !digits.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte)) {
                        return fail("it is neither Base64 nor the section's end");
                    }
                    digits
                }
            };
            tidy.extend([&part, "\n"]);
        }
    }
    open.map_or(Ok(tidy), |(start, _)| Err(cut_short(start)))
}

enum Marker {
    Begin(String),
    End(String),
}

impl Marker {
    fn parse(line: &str) -> Option<Self> {
        let inner = line.strip_prefix("-----")?.strip_suffix("-----")?.to_ascii_uppercase();
        let words = Vec::from_iter(inner.split(is_blank).filter(|word| !word.is_empty()));
        match words.split_first()? {
            (&"BEGIN", label) => Some(Self::Begin(label.join(" "))),
            (&"END", label) => Some(Self::End(label.join(" "))),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "-----BEGIN A B-----\nab+/\ncd==\n-----END A B-----\n";

    #[test]
    fn untidy_sections_are_the_clean_ones() {
        for untidy in [
            format!("\u{feff}subject=a\n{CLEAN}\n\u{feff}{CLEAN}"),
            format!("{}\u{feff}{CLEAN}", CLEAN.trim_end()),
            CLEAN.repeat(2).replace('\n', " \t\r\n\r\n  ").replace(' ', "\u{a0}"),
            CLEAN.repeat(2).replace("BEGIN A", "begin a"),
        ] {
            assert_eq!(sections(untidy.as_bytes()), Ok(CLEAN.repeat(2)), "{untidy:?}");
        }
    }

    #[test]
    fn damage_has_a_line() {
        for (damaged, wanted) in [
            (format!("{CLEAN}{}", &CLEAN[..25]), "line 5: the section that begins here"),
            (format!("{}{CLEAN}", &CLEAN[..25]), "line 1: the section that begins here"),
            (format!("{CLEAN}{}", &CLEAN[1..]), "line 8: a section ends"),
            (CLEAN.replace("cd", "c…"), "line 3: it is neither"),
            (CLEAN.replace("ab+/", "Proc-Type: 4,ENCRYPTED"), "line 2: the key is encrypted"),
        ] {
            let fault = sections(damaged.as_bytes()).unwrap_err().to_string();
            assert!(fault.starts_with(wanted), "{fault}");
        }
    }
}
