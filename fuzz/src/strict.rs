//! An independent reader of HTTP/1.1, for what Ringway passes on. It panics at anything that two parsers might read
//! differently (RFC 9112 §2.2, §5, §6.3 and §7.1).

pub type Field<'a> = (&'a [u8], &'a [u8]);

pub struct Head<'a> {
    pub start: &'a [u8],
    pub fields: Vec<Field<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Default)]
pub struct Body<'a> {
    pub payload: Vec<u8>,
    pub trailers: Vec<Field<'a>>,
    pub is_whole: bool,
}

/// `None` if it is not whole.
fn line<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let line = input.split_off(..=memchr::memchr(b'\n', input)?)?;
    let text = line.strip_suffix(b"\r\n").filter(|text| memchr::memchr2(b'\r', 0, text).is_none());
    Some(text.unwrap_or_else(|| panic!("an ambiguous line: {}", line.escape_ascii())))
}

fn fields<'a>(input: &mut &'a [u8], fields: &mut Vec<Field<'a>>) -> Option<()> {
    while let text @ [_, ..] = line(input)? {
        let (name, rest) = text.split_at(memchr::memchr(b':', text).expect("a field has no colon"));
        let is_token = |byte: &u8| byte.is_ascii_graphic() && !br#""(),/:;<=>?@[\]{}"#.contains(byte);
        assert!(!name.is_empty() && name.iter().all(is_token), "a bad name: {}", name.escape_ascii());
        fields.push((name, rest[1..].trim_ascii()));
    }
    Some(())
}

fn number(digits: &[u8], radix: u32) -> u64 {
    let text = str::from_utf8(digits).ok().filter(|text| text.chars().all(|digit| digit.is_digit(radix)));
    let number = text.and_then(|text| i64::from_str_radix(text, radix).ok());
    number.unwrap_or_else(|| panic!("a bad length: {}", digits.escape_ascii())) as u64
}

impl<'a> Head<'a> {
    /// Ringway never passes on a part of a head.
    pub fn read(input: &mut &'a [u8]) -> Self {
        let mut head = Self { start: line(input).expect("a head has no first line"), fields: Vec::new() };
        fields(input, &mut head.fields).expect("a head is not whole");
        head
    }

    pub fn values(&self, name: &str) -> Vec<&'a [u8]> {
        self.fields
            .iter()
            .filter(|field| field.0.eq_ignore_ascii_case(name.as_bytes()))
            .map(|it| it.1)
            .collect()
    }

    /// `None` if it says nothing of that.
    fn framing(&self) -> Option<Framing> {
        let mut lengths =
            Vec::from_iter(self.values("content-length").iter().map(|digits| number(digits, 10)));
        lengths.dedup();
        let codings = self.values("transfer-encoding");
        let codings = Vec::from_iter(codings.iter().flat_map(|value| value.split(|&byte| byte == b',')));
        let is_chunked = |coding: &&[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"chunked");
        match (&lengths[..], codings.iter().position(is_chunked)) {
            ([], _) if codings.is_empty() => None,
            ([length], _) if codings.is_empty() => Some(Framing::Length(*length)),
            ([], None) => Some(Framing::UntilClose),
            ([], Some(position)) if position + 1 == codings.len() => Some(Framing::Chunked),
            _ => panic!("the framing is ambiguous"),
        }
    }

    pub fn request_framing(&self) -> Framing {
        assert_eq!(self.start.split(|&byte| byte == b' ').count(), 3, "{}", self.start.escape_ascii());
        let framing = self.framing().unwrap_or(Framing::Length(0));
        let is_http11 = self.start.ends_with(b" HTTP/1.1");
        assert!(matches!(framing, Framing::Length(_)) || framing == Framing::Chunked && is_http11);
        framing
    }

    pub fn status(&self) -> u64 {
        assert!(self.start.starts_with(b"HTTP/1.1 ") && self.start[12] == b' ');
        number(&self.start[9..12], 10)
    }

    pub fn answer_framing(&self, is_to_head: bool) -> Framing {
        match (self.status(), self.framing()) {
            (101, _) => Framing::UntilClose,
            (..200 | 204 | 304, _) => Framing::Length(0),
            _ if is_to_head => Framing::Length(0),
            (_, framing) => framing.unwrap_or(Framing::UntilClose),
        }
    }
}

impl<'a> Body<'a> {
    pub fn read(input: &mut &'a [u8], framing: Framing) -> Self {
        let mut body = Self::default();
        body.is_whole = match framing {
            Framing::Length(bytes) => body.take(input, bytes),
            Framing::UntilClose => body.take(input, input.len() as u64),
            Framing::Chunked => body.take_chunks(input),
        }
        .is_some();
        body
    }

    fn take(&mut self, input: &mut &[u8], bytes: u64) -> Option<()> {
        let part = input.split_off(..bytes.min(input.len() as u64) as usize)?;
        self.payload.extend_from_slice(part);
        (part.len() as u64 == bytes).then_some(())
    }

    fn take_chunks(&mut self, input: &mut &'a [u8]) -> Option<()> {
        loop {
            match number(line(input)?.split(|&byte| byte == b';').next()?.trim_ascii_end(), 16) {
                0 => return fields(input, &mut self.trailers),
                bytes => self.take(input, bytes)?,
            }
            assert!(line(input)?.is_empty(), "a chunk is longer than its size");
        }
    }
}
