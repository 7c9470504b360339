//! As much of HTTP/2 (RFC 9113) as GETs need. A general client would take CPU from what is measured.

mod frames;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, anyhow, bail, ensure};
use loona_hpack::Decoder;

use self::frames::*;
use super::pool::{Conversation, Request, Tally};
use super::site::Site;
use crate::protocol;

/// Requests in flight on one connection, unless the server allows fewer.
pub const STREAMS: usize = 10;

const MAX_BLOCK_BYTES: usize = 64 << 10;
struct Stream {
    id: u32,
    request: Request,
    has_head: bool,
    length: Option<u64>,
    body_bytes: u64,
    unrenewed_bytes: u32,
}

pub struct Http2 {
    /// The fields that follow `:path`, encoded.
    fields: Vec<u8>,
    streams: Vec<Stream>,
    max_streams: usize,
    next_id: u32,
    is_closing: bool,
    unrenewed_bytes: u32,
    /// An unfinished frame.
    unread: Vec<u8>,
    /// An unfinished header block, and the flags of its first frame.
    block: Vec<u8>,
    block_flags: u8,
    decoder: Decoder<'static>,
}

impl Http2 {
    fn find(&self, id: u32) -> Result<usize> {
        let index = self.streams.iter().position(|stream| stream.id == id);
        index.with_context(|| format!("a frame came for stream {id}, which is not open"))
    }

    fn read_frame(
        &mut self,
        site: &Site,
        frame: &[u8],
        output: &mut Vec<u8>,
        tally: &mut Tally,
    ) -> Result<()> {
        let (kind, flags, id) = (frame[3], frame[4], number_at(frame, 5)? & LAST_STREAM);
        let payload = &frame[FRAME_HEAD_BYTES..];
        match kind {
            DATA => {
                let (index, body) = (self.find(id)?, content(kind, flags, payload)?);
                let stream = &mut self.streams[index];
                ensure!(stream.has_head, "a body came before its head");
                if site.path.is_none() {
                    let expected = &protocol::request(stream.request.serial)[stream.body_bytes as usize..];
                    ensure!(expected.starts_with(body), "an answer's body is not that of its request");
                }
                stream.body_bytes += body.len() as u64;
                spend(&mut stream.unrenewed_bytes, payload.len(), id, output);
                spend(&mut self.unrenewed_bytes, payload.len(), 0, output);
                self.finish_if(flags, index, tally)?;
            }
            HEADERS | CONTINUATION => {
                if kind == HEADERS {
                    self.block_flags = flags;
                }
                self.block.extend_from_slice(content(kind, flags, payload)?);
                ensure!(self.block.len() <= MAX_BLOCK_BYTES, "an answer's head is over 64 KiB");
                if flags & END_HEADERS != 0 {
                    let index = self.find(id)?;
                    self.read_block(site, index)?;
                    self.block.clear();
                    self.finish_if(self.block_flags, index, tally)?;
                }
            }
            RST_STREAM => match (self.find(id), number_at(payload, 0)?) {
                (Err(_), _) => {}
                (Ok(index), REFUSED_STREAM) => {
                    tally.returned.push_back(self.streams.swap_remove(index).request)
                }
                (Ok(_), code) => bail!("a stream was reset with error {code}"),
            },
            SETTINGS if flags & ACK == 0 => {
                for setting in payload.chunks_exact(6).filter(|setting| setting[..2] == [0, 3]) {
                    self.max_streams = STREAMS.min(number_at(setting, 2)? as usize);
                }
                write_frame(output, SETTINGS, ACK, 0, |_| {});
            }
            PING if flags & ACK == 0 => write_frame(output, PING, ACK, 0, |it| it.extend_from_slice(payload)),
            GOAWAY => {
                let (last, code) = (number_at(payload, 0)? & LAST_STREAM, number_at(payload, 4)?);
                ensure!(code == 0, "the server sent GOAWAY with error {code}");
                self.is_closing = true;
                tally.returned.extend(self.streams.extract_if(.., |it| it.id > last).map(|it| it.request));
            }
            _ => {}
        }
        Ok(())
    }

    fn read_block(&mut self, site: &Site, index: usize) -> Result<()> {
        let stream = &mut self.streams[index];
        // The app's body is compared whole, so of its head only the status matters, and that comes first.
        let known_length = site.path.is_none().then_some(protocol::REQUEST_BYTES as u64);
        if known_length.is_some() && starts_with_200(&self.block) {
            (stream.has_head, stream.length) = (true, known_length);
            return Ok(());
        }
        let (mut status, mut length) = (None, None);
        let number = |value: &[u8]| str::from_utf8(value).ok()?.parse::<u64>().ok();
        let decoded = self.decoder.decode_with_cb(&self.block, |name, value| match &*name {
            b":status" => status = number(&value).and_then(|status| u16::try_from(status).ok()),
            b"content-length" => length = Some(number(&value)),
            _ => {}
        });
        match status {
            Some(100..200) => {}
            Some(status) => {
                site.check_status(status)?;
                let length = length.map(|length| length.context("an answer has a bad Content-Length"));
                stream.length = known_length.or(length.transpose()?.filter(|_| status != 304));
                stream.has_head = true;
            }
            None => ensure!(stream.has_head, "an answer has no status that can be read"),
        }
        decoded.map_err(|error| anyhow!("an answer's head is not HPACK: {error}"))
    }

    fn finish_if(&mut self, flags: u8, index: usize, tally: &mut Tally) -> Result<()> {
        if flags & END_STREAM != 0 {
            let Stream { request, has_head, length, body_bytes, .. } = self.streams.swap_remove(index);
            ensure!(has_head, "a stream ended with no answer");
            let length = length.unwrap_or(body_bytes);
            ensure!(body_bytes == length, "a body has {body_bytes} bytes, and should have {length}");
            tally.answer(request);
        }
        Ok(())
    }
}

impl Conversation for Http2 {
    const PROTOCOL: &str = "h2";

    fn begin(site: &Site, output: &mut Vec<u8>) -> Self {
        output.extend_from_slice(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        // No push, and the streams' window.
        let settings = [&[0, 2, 0, 0, 0, 0, 0, 4][..], &WINDOW_BYTES.to_be_bytes()].concat();
        write_frame(output, SETTINGS, 0, 0, |it| it.extend(settings));
        write_frame(output, WINDOW_UPDATE, 0, 0, |it| it.extend(WINDOW_BYTES.to_be_bytes()));
        // Fields are literals that enter no table. The static table's first name is `:authority`.
        let mut fields = vec![1];
        write_string(&mut fields, &site.host);
        for (name, value) in &site.fields {
            fields.push(0);
            write_string(&mut fields, name);
            write_string(&mut fields, value);
        }
        let mut decoder = Decoder::new();
        decoder.set_max_allowed_table_size(4096);
        Self {
            fields,
            streams: Vec::new(),
            max_streams: STREAMS,
            next_id: 1,
            is_closing: false,
            unrenewed_bytes: 0,
            unread: Vec::new(),
            block: Vec::new(),
            block_flags: 0,
            decoder,
        }
    }

    fn has_room(&self) -> bool {
        self.streams.len() < self.max_streams && !self.is_closing
    }

    fn ask(&mut self, site: &Site, request: Request, output: &mut Vec<u8>) {
        let id = self.next_id;
        write_frame(output, HEADERS, END_STREAM | END_HEADERS, id, |block| {
            // `:method: GET`, `:scheme: https`, and the name `:path`.
            block.extend([0x82, 0x87, 4]);
            match &site.path {
                Some(path) => write_string(block, path),
                None => write_string(block, &format!("/{}", request.serial)),
            }
            block.extend_from_slice(&self.fields);
        });
        self.streams.push(Stream {
            id,
            request,
            has_head: false,
            length: None,
            body_bytes: 0,
            unrenewed_bytes: 0,
        });
        self.next_id += 2;
        self.is_closing |= id == LAST_STREAM;
    }

    fn hear(&mut self, site: &Site, bytes: &[u8], output: &mut Vec<u8>, tally: &mut Tally) -> Result<()> {
        let mut unread = std::mem::take(&mut self.unread);
        unread.extend_from_slice(bytes);
        let mut rest = &unread[..];
        while rest.len() >= FRAME_HEAD_BYTES {
            let length = (number_at(rest, 0)? >> 8) as usize;
            ensure!(length <= MAX_FRAME_BYTES, "the server does not speak HTTP/2, or a frame is too long");
            let Some(frame) = rest.split_off(..FRAME_HEAD_BYTES + length) else { break };
            self.read_frame(site, frame, output, tally)?;
        }
        unread.drain(..unread.len() - rest.len());
        self.unread = unread;
        Ok(())
    }

    fn is_over(&self) -> bool {
        self.is_closing && self.streams.is_empty()
    }

    fn end(&mut self, _: bool, _: &mut Tally) -> Result<()> {
        ensure!(
            self.streams.is_empty(),
            "a connection was closed with {} requests unanswered",
            self.streams.len()
        );
        Ok(())
    }
}
