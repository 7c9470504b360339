//! What each frame means. Section numbers are those of RFC 9113.

use super::{Event, Stage};
use crate::connection::Connection;
use crate::error::{Code, ConnectionError};
use crate::frame::{self, Header, MAX_U31, flag, kind, word};
use crate::head::Head;
use crate::limits::{MAX_BLOCK_BYTES, MAX_GO_AWAYS, MAX_STREAMS};
use crate::stream::{Stream, StreamId};

type Outcome<T> = Result<Option<Event<T>>, ConnectionError>;

/// The connection's window is topped up after this much, half of it.
const RETURN_WINDOW_BYTES: usize = 1 << 30;

impl<T: Copy> Connection<T> {
    /// Acts on a frame, given the part of its payload that [`Header::kept_bytes`] names.
    pub(super) fn on_frame(&mut self, header: Header, body: &[u8]) -> Outcome<T> {
        self.check_sequence(header)?;
        match header.kind {
            kind::DATA => self.on_data(header, body),
            kind::HEADERS => {
                self.reader.block_start = Some(header);
                self.on_fragment(header, fragment_of(header, body)?)
            }
            kind::CONTINUATION => self.on_fragment(header, body),
            kind::RST_STREAM => {
                let tag = self.streams.remove(&header.stream).and_then(|stream| stream.tag);
                Ok(tag.map(|tag| Event::Reset { tag, code: Code(word(body, 0)) }))
            }
            kind::SETTINGS if !header.has(flag::ACK) => self.on_settings(body),
            kind::PING if header.has(flag::ACK) => Ok(body.try_into().ok().map(Event::Pong)),
            kind::PING => {
                frame::write(&mut self.output, kind::PING, flag::ACK, 0, body);
                Ok(None)
            }
            kind::GOAWAY if self.received_go_aways == MAX_GO_AWAYS => {
                Err(ConnectionError::new(Code::ENHANCE_YOUR_CALM, "too many GOAWAY frames"))
            }
            kind::GOAWAY => Ok(Some(self.on_go_away(word(body, 0) & MAX_U31, Code(word(body, 4))))),
            kind::WINDOW_UPDATE => self.on_window_update(header.stream, (word(body, 0) & MAX_U31).into()),
            // §5.5: frames that mean nothing to us are ignored.
            _ => Ok(None),
        }
    }

    fn check_sequence(&self, header: Header) -> Result<(), ConnectionError> {
        // §3.4
        if !self.reader.greeted && (header.kind != kind::SETTINGS || header.has(flag::ACK)) {
            return Err(ConnectionError::protocol("the first frame is not SETTINGS"));
        }
        // §6.10
        let continues = (header.kind == kind::CONTINUATION).then_some(header.stream);
        if continues != self.reader.block_start.map(|start| start.stream) {
            return Err(ConnectionError::protocol("a header block is interrupted or has no start"));
        }
        // §5.1 and §5.1.1
        let needs_known_stream = match header.kind {
            kind::DATA | kind::RST_STREAM | kind::WINDOW_UPDATE => header.stream != 0,
            kind::HEADERS => self.is_client || header.stream.is_multiple_of(2),
            _ => false,
        };
        if needs_known_stream && (header.stream.is_multiple_of(2) || header.stream > self.last_stream) {
            return Err(ConnectionError::protocol("a frame names a stream that was never opened"));
        }
        Ok(())
    }

    /// Resets a stream for breaking a rule, and reports that if the caller knows the stream.
    fn fail_stream(&mut self, id: u32, code: Code) -> Option<Event<T>> {
        let tag = self.streams.get(&id)?.tag;
        self.reset(StreamId(id), code);
        tag.map(|tag| Event::Reset { tag, code })
    }

    fn on_data(&mut self, header: Header, body: &[u8]) -> Outcome<T> {
        let padding = body.first().map_or(0, |&bytes| usize::from(bytes));
        let overhead = body.len() + padding;
        let payload = header.length.checked_sub(overhead).ok_or_else(bad_padding)?;
        // §6.9: the connection's window counts every DATA frame, whatever became of its stream.
        self.reader.unreturned_bytes += header.length;
        if self.reader.unreturned_bytes >= RETURN_WINDOW_BYTES {
            let increment = std::mem::take(&mut self.reader.unreturned_bytes) as u32;
            frame::write(&mut self.output, kind::WINDOW_UPDATE, 0, 0, &increment.to_be_bytes());
        }
        // §5.1: frames may still come for a stream that we have reset.
        let Some(stream) = self.streams.get_mut(&header.stream) else { return Ok(None) };
        let broken = if stream.received_end {
            Code::STREAM_CLOSED
        } else if self.is_client && !stream.answered {
            Code::PROTOCOL_ERROR
        } else if header.length > stream.receive_window as usize {
            Code::FLOW_CONTROL_ERROR
        } else {
            if overhead > 0 {
                // Padding takes window but no room, so it is given straight back.
                stream.receive_window -= overhead as u32;
                self.grant(StreamId(header.stream), overhead);
            }
            let ends = header.has(flag::END_STREAM);
            self.reader.stage = Stage::Payload { stream: header.stream, left: payload, padding, ends };
            return Ok(None);
        };
        Ok(self.fail_stream(header.stream, broken))
    }

    pub(super) fn on_payload(&mut self, id: u32, bytes: usize) -> Option<Event<T>> {
        let stream = self.streams.get_mut(&id)?;
        stream.receive_window -= bytes as u32;
        stream.tag.map(|tag| Event::Data { tag, bytes })
    }

    pub(super) fn on_end(&mut self, id: u32) -> Option<Event<T>> {
        let stream = self.streams.get_mut(&id)?;
        stream.received_end = true;
        let tag = stream.tag;
        if stream.sent_end {
            self.streams.remove(&id);
        }
        tag.map(|tag| Event::End { tag })
    }

    fn on_fragment(&mut self, header: Header, fragment: &[u8]) -> Outcome<T> {
        if self.reader.block.len() + fragment.len() > MAX_BLOCK_BYTES {
            return Err(ConnectionError::new(Code::ENHANCE_YOUR_CALM, "a header block is too long"));
        }
        self.reader.block.extend_from_slice(fragment);
        let Some(start) = self.reader.block_start.take_if(|_| header.has(flag::END_HEADERS)) else {
            return Ok(None);
        };
        // §4.3: a block is decoded even if its stream is gone, for it may change the dynamic table.
        let head = self.codec.decode(&self.reader.block)?;
        self.reader.block.clear();
        let ends = start.has(flag::END_STREAM);
        self.reader.stage = Stage::Rest { left: 0, ends: ends.then_some(start.stream) };
        Ok(if start.stream > self.last_stream {
            self.on_request(start.stream, head)
        } else {
            self.on_answer(start.stream, head, ends)
        })
    }

    fn on_request(&mut self, id: u32, head: Head) -> Option<Event<T>> {
        self.last_stream = id;
        self.streams.insert(id, Stream::new(None));
        match head {
            _ if self.sent_go_away.is_some() || self.streams.len() > MAX_STREAMS => {
                self.fail_stream(id, Code::REFUSED_STREAM)
            }
            Head::Connect(authority) => Some(Event::Request { id: StreamId(id), authority }),
            _ => self.fail_stream(id, Code::PROTOCOL_ERROR),
        }
    }

    fn on_answer(&mut self, id: u32, head: Head, ends: bool) -> Option<Event<T>> {
        let stream = self.streams.get_mut(&id)?;
        let expected = self.is_client && !stream.answered;
        match head {
            Head::Answer(..200) if expected && !ends => None,
            Head::Answer(status @ 200..) if expected => {
                stream.answered = true;
                let tag = stream.tag;
                if status >= 300 {
                    self.reset(StreamId(id), Code::CANCEL);
                }
                tag.map(|tag| Event::Answer { tag, status })
            }
            // §8.5: a connected stream carries nothing but DATA.
            _ => self.fail_stream(id, Code::PROTOCOL_ERROR),
        }
    }

    fn on_settings(&mut self, body: &[u8]) -> Outcome<T> {
        let window_before = self.peer.initial_window_bytes;
        self.peer.apply(body)?;
        self.reader.windows_opened |= self.peer.initial_window_bytes > window_before;
        frame::write(&mut self.output, kind::SETTINGS, flag::ACK, 0, &[]);
        Ok((!std::mem::replace(&mut self.reader.greeted, true)).then_some(Event::Ready))
    }

    fn on_go_away(&mut self, last_served: u32, code: Code) -> Event<T> {
        self.received_go_aways += 1;
        // §6.8: the id is of streams that we opened, and only ever falls.
        if self.is_client && last_served < self.reader.last_served {
            self.reader.last_served = last_served;
            self.reader.unserved.extend(self.streams.keys().filter(|&&id| id > last_served));
            self.reader.unserved.sort_unstable();
        }
        Event::GoAway { code }
    }

    fn on_window_update(&mut self, id: u32, increment: i64) -> Outcome<T> {
        // §6.9 and §6.9.1: an increment is positive, and no window passes 2^31 - 1.
        let broken = |window: i64| match increment {
            0 => Some(Code::PROTOCOL_ERROR),
            _ => (window + increment > MAX_U31.into()).then_some(Code::FLOW_CONTROL_ERROR),
        };
        if id == 0 {
            if let Some(code) = broken(self.send_window) {
                return Err(ConnectionError::new(code, "a window update is zero or too large"));
            }
            self.send_window += increment;
            self.reader.windows_opened |= std::mem::take(&mut self.send_starved);
            return Ok(None);
        }
        let Some(stream) = self.streams.get_mut(&id) else { return Ok(None) };
        if let Some(code) = broken(stream.send_balance + self.peer.initial_window_bytes) {
            return Ok(self.fail_stream(id, code));
        }
        stream.send_balance += increment;
        Ok(stream.tag.map(|tag| Event::Writable { tag }))
    }
}

/// The header block fragment of a `HEADERS` frame, without its padding and priority (§6.2).
fn fragment_of(header: Header, body: &[u8]) -> Result<&[u8], ConnectionError> {
    let padded = header.has(flag::PADDED);
    let padding = if padded { body.first().copied().ok_or_else(bad_padding)? } else { 0 };
    let start = usize::from(padded) + if header.has(flag::PRIORITY) { 5 } else { 0 };
    body.len().checked_sub(padding.into()).and_then(|end| body.get(start..end)).ok_or_else(bad_padding)
}

fn bad_padding() -> ConnectionError {
    ConnectionError::protocol("a frame's padding is longer than the frame")
}
