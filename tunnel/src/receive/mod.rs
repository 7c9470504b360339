//! Cuts the peer's bytes into frames, however they are split, and leaves `DATA` payloads where they lie.

mod frames;

use crate::connection::Connection;
use crate::error::{Code, ConnectionError};
use crate::frame::{HEADER_BYTES, Header, PREFACE};
use crate::limits::MAX_OUTPUT_BYTES;
use crate::stream::StreamId;

/// Bytes from the peer. They may lie in memory that the peer can still change, so each is copied out at most
/// once, and only the copy is read.
pub trait Source {
    fn remaining(&self) -> usize;
    /// Fills `target`, which is no longer than what remains.
    fn copy_to(&mut self, target: &mut [u8]);
    /// Passes over `bytes`, which is no more than what remains.
    fn skip(&mut self, bytes: usize);
}

impl Source for &[u8] {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn copy_to(&mut self, target: &mut [u8]) {
        target.copy_from_slice(&self[..target.len()]);
        self.skip(target.len());
    }

    fn skip(&mut self, bytes: usize) {
        *self = &self[bytes..];
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event<T> {
    /// The peer's first `SETTINGS` came: it speaks HTTP/2.
    Ready,
    /// The client opened a stream. Accept or refuse it before the next read.
    Request {
        id: StreamId,
        authority: String,
    },
    /// The server answered. Outside 2xx, the stream is gone.
    Answer {
        tag: T,
        status: u16,
    },
    /// The source's next `bytes` are this stream's payload. Take them from it before the next read.
    Data {
        tag: T,
        bytes: usize,
    },
    /// The peer will send no more on this stream.
    End {
        tag: T,
    },
    /// The stream is gone: the peer reset or refused it, or broke one of its rules.
    Reset {
        tag: T,
        code: Code,
    },
    /// This stream's send window has opened.
    Writable {
        tag: T,
    },
    /// Any stream's send window may have opened.
    AllWritable,
    Pong([u8; 8]),
    /// The peer wants no more streams. Those that it will not serve follow as resets.
    GoAway {
        code: Code,
    },
}

#[derive(Clone, Copy)]
enum Stage {
    Preface,
    Header,
    /// Collecting the part of a frame's payload that has to be read.
    Body(Header),
    /// Within the payload of a `DATA` frame.
    Payload {
        stream: u32,
        left: usize,
        padding: usize,
        ends: bool,
    },
    /// Passing over the rest of a frame, after which it may end a stream.
    Rest {
        left: usize,
        ends: Option<u32>,
    },
    Failed(ConnectionError),
}

pub(crate) struct Reader {
    stage: Stage,
    /// The private copy of the preface, header or body being collected.
    kept: Vec<u8>,
    /// A header block so far, and the `HEADERS` frame that began it.
    block: Vec<u8>,
    block_start: Option<Header>,
    greeted: bool,
    /// `DATA` bytes not yet returned to the connection's window.
    unreturned_bytes: usize,
    /// Streams that a `GOAWAY` left unserved, not yet reported.
    unserved: Vec<u32>,
    /// The last stream that the peer's `GOAWAY` promised to serve.
    last_served: u32,
    pub(crate) windows_opened: bool,
}

impl Reader {
    pub(crate) fn new(is_client: bool) -> Self {
        Self {
            stage: if is_client { Stage::Header } else { Stage::Preface },
            kept: Vec::new(),
            block: Vec::new(),
            block_start: None,
            greeted: false,
            unreturned_bytes: 0,
            unserved: Vec::new(),
            last_served: u32::MAX,
            windows_opened: false,
        }
    }

    /// Copies from `source` until `kept` has `total` bytes, and says whether it has.
    fn collect(&mut self, source: &mut impl Source, total: usize) -> bool {
        let start = self.kept.len();
        self.kept.resize(total.min(start + source.remaining()), 0);
        source.copy_to(&mut self.kept[start..]);
        self.kept.len() == total
    }
}

impl<T: Copy> Connection<T> {
    /// The next event, or `None` once `source` is used up. After an error, every call gives the same error.
    pub fn read(&mut self, source: &mut impl Source) -> Result<Option<Event<T>>, ConnectionError> {
        if let Stage::Failed(error) = self.reader.stage {
            return Err(error);
        }
        self.advance(source).inspect_err(|&error| {
            self.reader.stage = Stage::Failed(error);
            self.write_go_away(error.code);
        })
    }

    /// Whether [`read`](Self::read) has an event to give without any new bytes.
    pub fn has_event(&self) -> bool {
        self.reader.windows_opened
    }

    fn advance(&mut self, source: &mut impl Source) -> Result<Option<Event<T>>, ConnectionError> {
        loop {
            let stage = self.reader.stage;
            let event = match stage {
                Stage::Preface if self.reader.collect(source, PREFACE.len()) => {
                    if self.reader.kept != PREFACE {
                        return Err(ConnectionError::protocol("the peer does not speak HTTP/2"));
                    }
                    self.reader.kept.clear();
                    self.reader.stage = Stage::Header;
                    None
                }
                Stage::Header if !self.reader.unserved.is_empty() => {
                    let stream = self.reader.unserved.pop().and_then(|id| self.streams.remove(&id));
                    stream
                        .and_then(|stream| stream.tag)
                        .map(|tag| Event::Reset { tag, code: Code::REFUSED_STREAM })
                }
                Stage::Header if self.reader.collect(source, HEADER_BYTES) => {
                    self.begin_frame()?;
                    None
                }
                Stage::Body(header) if self.reader.collect(source, header.kept_bytes()) => {
                    let mut body = std::mem::take(&mut self.reader.kept);
                    self.reader.stage = Stage::Rest { left: header.length - body.len(), ends: None };
                    let event = self.on_frame(header, &body)?;
                    body.clear();
                    self.reader.kept = body;
                    event
                }
                Stage::Payload { stream, left: 0, padding, ends } => {
                    self.reader.stage = Stage::Rest { left: padding, ends: ends.then_some(stream) };
                    None
                }
                Stage::Payload { stream, left, padding, ends } if source.remaining() > 0 => {
                    let bytes = left.min(source.remaining());
                    self.reader.stage = Stage::Payload { stream, left: left - bytes, padding, ends };
                    let event = self.on_payload(stream, bytes);
                    if event.is_none() {
                        source.skip(bytes);
                    }
                    event
                }
                Stage::Rest { left: 0, ends } => {
                    self.reader.stage = Stage::Header;
                    ends.and_then(|stream| self.on_end(stream))
                }
                Stage::Rest { left, ends } if source.remaining() > 0 => {
                    let bytes = left.min(source.remaining());
                    source.skip(bytes);
                    self.reader.stage = Stage::Rest { left: left - bytes, ends };
                    None
                }
                // The source is used up. However many frames opened windows, that is said once.
                _ => return Ok(std::mem::take(&mut self.reader.windows_opened).then_some(Event::AllWritable)),
            };
            if event.is_some() {
                return Ok(event);
            }
        }
    }

    fn begin_frame(&mut self) -> Result<(), ConnectionError> {
        let header = Header::decode(self.reader.kept.first_chunk().expect("a whole header was collected"));
        self.reader.kept.clear();
        if self.output.len() > MAX_OUTPUT_BYTES {
            return Err(ConnectionError::new(Code::ENHANCE_YOUR_CALM, "the peer sends but does not read"));
        }
        header.check()?;
        self.reader.stage = Stage::Body(header);
        Ok(())
    }
}
