use super::*;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn utf32(text: &str, unit: fn(u32) -> [u8; 4]) -> Vec<u8> {
    text.chars().map(u32::from).flat_map(unit).collect()
}

fn lines(bytes: &[u8]) -> Vec<String> {
    Text::decode(bytes).lines().map(|(number, line)| format!("{number} {line}")).collect()
}

#[test]
fn every_encoding_mark_and_line_end_gives_the_same_lines() {
    for (mark, end) in
        ["", "\u{feff}"].into_iter().flat_map(|mark| ["\n", "\r\n", "\r"].map(|end| (mark, end)))
    {
        let text = format!("{mark}\u{a0}a b \t{end}{end}\u{feff}bücher 上🦀\u{200b}{end} {end}c{end}\u{1a}");
        for bytes in [
            text.clone().into_bytes(),
            utf16(&text, u16::to_le_bytes),
            utf16(&text, u16::to_be_bytes),
            utf32(&text, u32::to_le_bytes),
            utf32(&text, u32::to_be_bytes),
        ] {
            assert_eq!(lines(&bytes), ["1 a b", "3 bücher 上🦀", "5 c"], "{}", bytes.escape_ascii());
            assert_eq!(Text::decode(&bytes).damaged_line(), None);
        }
    }
}

#[test]
fn lines_appended_to_utf16_are_read_as_they_were_written() {
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        for name in ["odd.test", "even.test"] {
            let bytes = [utf16("\u{feff}a\r\n", unit), format!("{name}\n").into()].concat();
            assert_eq!(lines(&bytes), ["1 a".into(), format!("2 {name}")]);
        }
        assert_eq!(lines(&utf16("a\n中国", unit)), ["1 a", "2 中国"]);
    }
}

#[test]
fn damage_is_marked_and_has_a_line() {
    for (bytes, line) in [
        (b"a\r\nb\xfcro\n\xff".to_vec(), 2),
        ([b"a\nb\n".into(), utf16("c\n", u16::to_le_bytes)].concat(), 3),
        ([utf16("a\n", u16::to_le_bytes), vec![b'b']].concat(), 2),
        ([utf16("a", u16::to_be_bytes), vec![0xd8, 0x00]].concat(), 1),
        ([utf32("\n\n", u32::to_be_bytes), vec![0xff; 4]].concat(), 3),
        (vec![0; 8], 1),
    ] {
        let text = Text::decode(&bytes);
        assert_eq!(text.damaged_line(), Some(line), "{}", bytes.escape_ascii());
        assert_eq!(text.lines().find(|(_, line)| line.contains(DAMAGE)).unwrap().0, line);
    }
    assert_eq!(Text::decode("\u{fffd}".as_bytes()).damaged_line(), None);
}

#[test]
fn spaces_in_quotes_are_kept() {
    for (given, plain) in [
        (r#"~a~=~"b~\"~\\"~"#, r#" a = "b~\"~\\" "#),
        (r#"'a~"\'~"'~"~"#, r#"'a~"\' "'~" "#),
        ("# it's\r~a", "# it's\n a"),
    ] {
        let text = Text::decode(given.replace('~', "\u{a0}").as_bytes());
        assert_eq!(text.with_plain_spaces(), plain.replace('~', "\u{a0}"));
    }
}
