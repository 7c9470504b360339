//! HTTP/1.1 with any server: one request at a time, and each way to frame an answer.

use anyhow::{Context, Result, anyhow, bail, ensure};
use httparse::Status;

use super::pool::{Conversation, Request, Tally};
use super::site::Site;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 256;

/// What comes next.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Head,
    Body(u64),
    BodyToTheEnd,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

pub struct Http1 {
    message: Vec<u8>,
    request: Option<Request>,
    part: Part,
    /// An unfinished head or line.
    unread: Vec<u8>,
    /// Whether the last answer is whole and nothing has come since. A server may then close at any time.
    is_between_answers: bool,
    is_closing: bool,
}

impl Http1 {
    /// Returns how many of `bytes` belong to the present part, or `None` if more must come first.
    fn step(&mut self, site: &Site, bytes: &[u8]) -> Result<Option<usize>> {
        let (used, next) = match self.part {
            Part::Head => return self.read_head(site, bytes),
            Part::Body(left) if left > bytes.len() as u64 => {
                (bytes.len(), Part::Body(left - bytes.len() as u64))
            }
            Part::Body(left) => (left as usize, Part::Done),
            Part::BodyToTheEnd => (bytes.len(), Part::BodyToTheEnd),
            Part::ChunkSize => match httparse::parse_chunk_size(bytes) {
                Ok(Status::Partial) => return Ok(None),
                Ok(Status::Complete((used, size))) if bytes[0].is_ascii_hexdigit() => {
                    (used, if size == 0 { Part::Trailers } else { Part::Chunk(size) })
                }
                _ => bail!("a chunk has a bad size"),
            },
            Part::Chunk(left) if left > bytes.len() as u64 => {
                (bytes.len(), Part::Chunk(left - bytes.len() as u64))
            }
            Part::Chunk(left) => (left as usize, Part::ChunkEnd),
            Part::ChunkEnd if bytes == b"\r" => return Ok(None),
            Part::ChunkEnd if bytes.starts_with(b"\r\n") => (2, Part::ChunkSize),
            Part::ChunkEnd => bail!("a chunk is longer than its size"),
            Part::Trailers => {
                let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
                match httparse::parse_headers(bytes, &mut fields).context("bad trailers")? {
                    Status::Complete((used, _)) => (used, Part::Done),
                    Status::Partial => return Ok(None),
                }
            }
            Part::Done => bail!("more bytes arrived than an answer's length"),
        };
        self.part = next;
        Ok(Some(used))
    }

    fn read_head(&mut self, site: &Site, bytes: &[u8]) -> Result<Option<usize>> {
        let mut fields = [const { std::mem::MaybeUninit::uninit() }; MAX_FIELDS];
        let mut head = httparse::Response::new(&mut []);
        let parser = httparse::ParserConfig::default();
        let parsed = parser.parse_response_with_uninit_headers(&mut head, bytes, &mut fields);
        let Status::Complete(used) = parsed.context("an answer is not HTTP")? else { return Ok(None) };
        let status = head.code.unwrap_or_default();
        if status / 100 == 1 && status != 101 {
            return Ok(Some(used));
        }
        site.check_status(status)?;
        let items = |name: &'static str| {
            let fields = head.headers.iter().filter(move |field| field.name.eq_ignore_ascii_case(name));
            fields.flat_map(|field| field.value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
        };
        let says = |word: &[u8]| items("connection").any(|item| item.eq_ignore_ascii_case(word));
        self.is_closing = says(b"close") || (head.version == Some(0) && !says(b"keep-alive"));
        self.part = match (items("transfer-encoding").next_back(), items("content-length").next()) {
            _ if matches!(status, 204 | 304) => Part::Done,
            (Some(_), Some(_)) => bail!("an answer has both Transfer-Encoding and Content-Length"),
            (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => Part::ChunkSize,
            (_, None) => Part::BodyToTheEnd,
            (None, Some(text)) => {
                let is_agreed = items("content-length").all(|other| other == text);
                match str::from_utf8(text).ok().and_then(|text| text.parse().ok()).filter(|_| is_agreed) {
                    Some(0) => Part::Done,
                    length => {
                        Part::Body(length.ok_or_else(|| anyhow!("an answer has a bad Content-Length"))?)
                    }
                }
            }
        };
        Ok(Some(used))
    }

    /// Returns how many of `bytes` were used.
    fn read(&mut self, site: &Site, bytes: &[u8]) -> Result<usize> {
        let mut used = 0;
        while used < bytes.len()
            && let Some(count) = self.step(site, &bytes[used..])?
        {
            used += count;
        }
        Ok(used)
    }
}

impl Conversation for Http1 {
    const PROTOCOL: &str = "http/1.1";

    fn begin(site: &Site, _: &mut Vec<u8>) -> Self {
        let mut text =
            format!("GET {} HTTP/1.1\r\nHost: {}\r\n", site.path.as_deref().unwrap_or("/"), site.host);
        text.extend(site.fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        Self {
            message: (text + "\r\n").into(),
            request: None,
            part: Part::Done,
            unread: Vec::new(),
            is_between_answers: false,
            is_closing: false,
        }
    }

    fn has_room(&self) -> bool {
        self.request.is_none() && !self.is_closing
    }

    fn ask(&mut self, _: &Site, request: Request, output: &mut Vec<u8>) {
        (self.request, self.part) = (Some(request), Part::Head);
        output.extend_from_slice(&self.message);
    }

    fn hear(&mut self, site: &Site, bytes: &[u8], _: &mut Vec<u8>, tally: &mut Tally) -> Result<()> {
        if self.unread.is_empty() {
            let used = self.read(site, bytes)?;
            self.unread.extend_from_slice(&bytes[used..]);
        } else {
            let joined = [&self.unread, bytes].concat();
            self.unread = joined[self.read(site, &joined)?..].to_vec();
        }
        ensure!(self.unread.len() <= MAX_HEAD_BYTES, "an answer's head is over 64 KiB");
        self.is_between_answers = self.part == Part::Done;
        if let Some(request) = self.request.take_if(|_| self.is_between_answers) {
            tally.answer(request);
        }
        Ok(())
    }

    fn is_over(&self) -> bool {
        self.request.is_none() && self.is_closing
    }

    fn end(&mut self, is_orderly: bool, tally: &mut Tally) -> Result<()> {
        match self.request.take() {
            None => {}
            Some(request) if self.is_between_answers => tally.returned.push_back(request),
            Some(request) if self.part == Part::BodyToTheEnd && is_orderly => tally.answer(request),
            Some(_) => bail!("a connection was closed before its answer was whole"),
        }
        Ok(())
    }
}
