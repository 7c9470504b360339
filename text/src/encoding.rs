//! From bytes to characters.

/// Gives `take` each character but a leading byte-order mark, and `None` for what is no character.
///
/// Without a mark, the zeros in the first character tell the encoding: every format of ours starts with ASCII, but for
/// a list whose first name is in another script. That one is then damaged UTF-8, and so not misread.
pub fn each_character(bytes: &[u8], mut take: impl FnMut(Option<char>)) {
    let mut is_first = true;
    let take = |character| {
        if !(std::mem::take(&mut is_first) && character == Some('\u{feff}')) {
            take(character);
        }
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes, take),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes, take),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes, take),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes, take),
        _ => utf8(bytes, take),
    }
}

fn utf8(bytes: &[u8], mut take: impl FnMut(Option<char>)) {
    for chunk in bytes.utf8_chunks() {
        chunk.valid().chars().map(Some).for_each(&mut take);
        if !chunk.invalid().is_empty() {
            take(None);
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, mut take: impl FnMut(Option<char>)) {
    let (wide, appended) = split_appended(bytes, unit);
    let (pairs, rest) = wide.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).for_each(&mut take);
    if !rest.is_empty() {
        take(None);
    }
    utf8(appended, take);
}

/// Parts the lines that `echo >>` has added to a file of UTF-16. Read in pairs, they could pass for a Chinese name.
fn split_appended(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (&[u8], &[u8]) {
    let pairs = bytes.as_chunks().0;
    let last_wide = pairs.iter().rposition(|pair| pair.contains(&0));
    let split = last_wide.filter(|&last| unit(pairs[last]) == 0x0a).map(|last| bytes.split_at(2 * last + 2));
    split.filter(|(_, tail)| tail.ends_with(b"\n") && str::from_utf8(tail).is_ok()).unwrap_or((bytes, &[]))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32, mut take: impl FnMut(Option<char>)) {
    let (units, rest) = bytes.as_chunks();
    units.iter().copied().map(unit).map(char::from_u32).for_each(&mut take);
    if !rest.is_empty() {
        take(None);
    }
}
