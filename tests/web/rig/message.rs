//! An HTTP/1 message as it was on the wire, read strictly and by no code of Ringway's.

use std::io::{self, BufRead, Read};

use serde_json::Value;

pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

pub fn ok(body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

pub fn chunk(data: impl AsRef<[u8]>) -> Vec<u8> {
    let data = data.as_ref();
    [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()
}

/// Bytes above 127 in the head are held as Latin-1.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub line: String,
    pub fields: Vec<String>,
    /// Without its chunk framing.
    pub body: Vec<u8>,
    pub trailers: Vec<String>,
}

impl Message {
    pub fn read_head(source: &mut impl BufRead) -> io::Result<Self> {
        Ok(Self { line: read_line(source)?, fields: read_fields(source)?, ..Self::default() })
    }

    /// Fails if the body is cut short or ambiguous.
    pub fn read_body(&mut self, source: &mut impl BufRead) -> io::Result<()> {
        let is_answer = self.line.starts_with("HTTP/");
        if is_answer && matches!(self.status(), 100..200 | 204 | 304) {
            return Ok(());
        }
        match (&self.values("transfer-encoding")[..], &self.values("content-length")[..]) {
            ([], []) if is_answer => source.read_to_end(&mut self.body).map(drop),
            ([], []) => Ok(()),
            ([], [length]) => {
                let length = length.parse().map_err(io::Error::other)?;
                read_exactly(source, length, &mut self.body)
            }
            ([coding], []) if coding.eq_ignore_ascii_case("chunked") => {
                while read_chunk(source, &mut self.body)? {}
                self.trailers = read_fields(source)?;
                Ok(())
            }
            _ => Err(io::Error::other(format!("ambiguous framing: {:?}", self.fields))),
        }
    }

    #[track_caller]
    pub fn status(&self) -> u16 {
        let status = self.line.strip_prefix("HTTP/1.").and_then(|rest| rest.get(2..5)?.parse().ok());
        status.unwrap_or_else(|| panic!("not a status line: {:?}", self.line))
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn values(&self, name: &str) -> Vec<&str> {
        let fields = self.fields.iter().filter_map(|field| field.split_once(':'));
        let named = fields.filter(|field| field.0.eq_ignore_ascii_case(name));
        named.map(|field| field.1.trim_matches([' ', '\t'])).collect()
    }

    /// The value of a field that is there at most once.
    #[track_caller]
    pub fn value(&self, name: &str) -> Option<&str> {
        let values = self.values(name);
        assert!(values.len() <= 1, "{name} is repeated: {:?}", self.fields);
        values.first().copied()
    }

    /// Whether a field's comma-separated list has this member.
    pub fn lists(&self, name: &str, member: &str) -> bool {
        self.values(name).join(",").split(',').any(|item| item.trim().eq_ignore_ascii_case(member))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Every part of it, for a search.
    pub fn whole(&self) -> String {
        format!("{}\n{}\n\n{}\n{}", self.line, self.fields.join("\n"), self.text(), self.trailers.join("\n"))
    }

    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        assert_eq!(self.status(), status, "{:.1000}", self.whole());
        self
    }

    /// Asserts that this is a 200 with this body.
    #[track_caller]
    pub fn assert_ok(&self, body: &str) {
        assert_eq!(self.assert_status(200).text(), body);
    }

    /// Asserts that this is Ringway's own error envelope.
    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str) {
        self.assert_status(status);
        assert_eq!(self.value("content-type"), Some("application/json"));
        let error = &serde_json::from_slice::<Value>(&self.body).expect("the body is JSON")["error"];
        assert_eq!(error["code"], code, "{error}");
        for field in ["message", "cause", "remediation"] {
            assert!(error[field].as_str().is_some_and(|text| !text.is_empty()), "no {field} in {error}");
        }
    }

    /// The request that a [`Mirror`](super::Mirror) answered with this.
    #[track_caller]
    pub fn mirrored(&self) -> Self {
        let mut rest = &self.assert_status(200).body[..];
        let head = Self::read_head(&mut rest).expect("a mirror's answer");
        Self { body: rest.to_vec(), ..head }
    }
}

fn read_line(source: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    source.read_until(b'\n', &mut line)?;
    match line.strip_suffix(b"\r\n") {
        Some(line) if !line.contains(&b'\r') => Ok(line.iter().map(|&byte| char::from(byte)).collect()),
        _ if line.ends_with(b"\n") => Err(io::Error::other(format!("a bad line: {}", line.escape_ascii()))),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

fn read_fields(source: &mut impl BufRead) -> io::Result<Vec<String>> {
    let lines = std::iter::repeat_with(|| read_line(source));
    lines.take_while(|line| !line.as_ref().is_ok_and(String::is_empty)).collect()
}

fn read_exactly(source: &mut impl BufRead, length: u64, into: &mut Vec<u8>) -> io::Result<()> {
    let count = source.take(length).read_to_end(into)?;
    if count as u64 == length { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

/// Returns false for the last chunk.
pub fn read_chunk(source: &mut impl BufRead, into: &mut Vec<u8>) -> io::Result<bool> {
    let line = read_line(source)?;
    let size = line.split(';').next().unwrap().trim_end();
    let size = u64::from_str_radix(size, 16).map_err(io::Error::other)?;
    read_exactly(source, size, into)?;
    if size > 0 && !read_line(source)?.is_empty() {
        return Err(io::Error::other("a chunk is longer than its size"));
    }
    Ok(size > 0)
}
