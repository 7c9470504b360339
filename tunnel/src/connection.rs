//! One end of an HTTP/2 connection, and everything that it can be told to send.

use foldhash::HashMap;

use crate::error::{Code, OpenError};
use crate::frame::{self, HEADER_BYTES, Header, MAX_U31, PREFACE, flag, kind};
use crate::head::Codec;
use crate::limits::{BASE_WINDOW_BYTES, BUSY_OUTPUT_BYTES};
use crate::receive::Reader;
use crate::settings::{self, Settings};
use crate::stream::{Stream, StreamId};

/// One end of a tunnel. `T` is the caller's tag for a stream, which comes back in each of its events.
///
/// A stream is forgotten once both ends have ended it or either has reset it; calls that name it then do
/// nothing.
pub struct Connection<T> {
    pub(crate) is_client: bool,
    pub(crate) streams: HashMap<u32, Stream<T>>,
    /// The id of the newest stream, 0 before the first. Only the client opens streams.
    pub(crate) last_stream: u32,
    pub(crate) peer: Settings,
    pub(crate) send_window: i64,
    /// A `reserve` got less than it might have, for want of the connection's window.
    pub(crate) send_starved: bool,
    /// The last stream that our `GOAWAY` promised to serve.
    pub(crate) sent_go_away: Option<u32>,
    pub(crate) received_go_aways: u8,
    pub(crate) codec: Codec,
    pub(crate) reader: Reader,
    pub(crate) output: Vec<u8>,
}

impl<T: Copy> Connection<T> {
    /// The end that opens streams.
    pub fn client() -> Self {
        Self::new(true)
    }

    /// The end that answers them.
    pub fn server() -> Self {
        Self::new(false)
    }

    fn new(is_client: bool) -> Self {
        let mut output = if is_client { PREFACE.to_vec() } else { Vec::new() };
        frame::write(&mut output, kind::SETTINGS, 0, 0, &settings::ours(is_client));
        // Only stream windows push back, so that no stream can hold up another.
        let increment = MAX_U31 - BASE_WINDOW_BYTES as u32;
        frame::write(&mut output, kind::WINDOW_UPDATE, 0, 0, &increment.to_be_bytes());
        Self {
            is_client,
            streams: HashMap::default(),
            last_stream: 0,
            peer: Settings::new(),
            send_window: BASE_WINDOW_BYTES as i64,
            send_starved: false,
            sent_go_away: None,
            received_go_aways: 0,
            codec: Codec::new(),
            reader: Reader::new(is_client),
            output,
        }
    }

    /// Frames that wait to be sent. All of them must go before the next [`reserve`](Self::reserve).
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    pub fn consume_output(&mut self, bytes: usize) {
        self.output.drain(..bytes);
        // Or a peer could have each of its tunnels keep the most that it has ever held.
        if self.output.len() < self.output.capacity() / 4 {
            self.output.shrink_to(BUSY_OUTPUT_BYTES);
        }
    }

    /// Opens a stream to `authority`. Data may follow at once, without waiting for the answer.
    pub fn open(&mut self, authority: &str, tag: T) -> Result<StreamId, OpenError> {
        let id = (self.last_stream + 1) | 1;
        if !self.is_client || self.is_going_away() || id > MAX_U31 {
            return Err(OpenError::Retired);
        }
        if self.streams.len() >= self.peer.max_streams {
            return Err(OpenError::TooManyStreams);
        }
        if self.output.len() >= BUSY_OUTPUT_BYTES {
            return Err(OpenError::Backlog);
        }
        self.last_stream = id;
        self.streams.insert(id, Stream::new(Some(tag)));
        frame::write(
            &mut self.output,
            kind::HEADERS,
            flag::END_HEADERS,
            id,
            self.codec.encode_connect(authority),
        );
        Ok(StreamId(id))
    }

    /// Takes on a requested stream. Its data arrives from now on; ours may flow once it is answered. On a stream
    /// that has a tag, this replaces it.
    pub fn accept(&mut self, id: StreamId, tag: T) {
        if let Some(stream) = self.streams.get_mut(&id.0) {
            stream.tag = Some(tag);
        }
    }

    /// Answers a request. Any status outside 2xx also ends the stream.
    pub fn answer(&mut self, id: StreamId, status: u16) {
        let Some(stream) = self.streams.get_mut(&id.0).filter(|stream| !stream.answered) else { return };
        stream.answered = true;
        let refused = !(200..300).contains(&status);
        let flags = if refused { flag::END_HEADERS | flag::END_STREAM } else { flag::END_HEADERS };
        frame::write(&mut self.output, kind::HEADERS, flags, id.0, self.codec.encode_answer(status));
        if refused {
            // RFC 9113 §8.1: this tells the client to stop sending, and leaves the answer standing.
            self.reset(id, Code::NO_ERROR);
        }
    }

    /// Sets window aside for one `DATA` frame of at most `most` bytes, and says how large it may be. Unless that
    /// is 0, [`commit`](Self::commit) must follow before any other call but `reserve`.
    pub fn reserve(&mut self, id: StreamId, most: usize) -> usize {
        let Some(stream) = self.streams.get_mut(&id.0) else { return 0 };
        if stream.sent_end || !(self.is_client || stream.answered) {
            return 0;
        }
        let wanted = (stream.send_balance + self.peer.initial_window_bytes)
            .clamp(0, most.min(self.peer.max_frame_bytes) as i64);
        let bytes = wanted.min(self.send_window);
        self.send_starved |= bytes < wanted;
        self.send_window -= bytes;
        stream.send_balance -= bytes;
        bytes as usize
    }

    /// Settles a reservation of which `used` bytes were filled, and returns the header to put before them. With
    /// nothing used, there is no frame to send.
    pub fn commit(&mut self, id: StreamId, reserved: usize, used: usize) -> [u8; HEADER_BYTES] {
        let unused = (reserved - used) as i64;
        self.send_window += unused;
        if let Some(stream) = self.streams.get_mut(&id.0) {
            stream.send_balance += unused;
        }
        self.reader.windows_opened |= unused > 0 && std::mem::take(&mut self.send_starved);
        Header { length: used, kind: kind::DATA, flags: 0, stream: id.0 }.encode()
    }

    /// Copies as much of `bytes` into the output as the windows allow, and says how much that was.
    pub fn write(&mut self, id: StreamId, bytes: &[u8]) -> usize {
        let mut written = 0;
        while let length @ 1.. = self.reserve(id, bytes.len() - written) {
            frame::write(&mut self.output, kind::DATA, 0, id.0, &bytes[written..][..length]);
            written += length;
        }
        written
    }

    /// Ends our half of the stream: FIN.
    pub fn end(&mut self, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id.0).filter(|stream| !stream.sent_end) else { return };
        stream.sent_end = true;
        if stream.received_end {
            self.streams.remove(&id.0);
        }
        frame::write(&mut self.output, kind::DATA, flag::END_STREAM, id.0, &[]);
    }

    /// Abandons the stream: RST.
    pub fn reset(&mut self, id: StreamId, code: Code) {
        if self.streams.remove(&id.0).is_some() {
            frame::write(&mut self.output, kind::RST_STREAM, 0, id.0, &code.0.to_be_bytes());
        }
    }

    /// How much the peer may still send on the stream, or `None` if it will send no more.
    pub fn receive_window(&self, id: StreamId) -> Option<usize> {
        self.streams
            .get(&id.0)
            .filter(|stream| !stream.received_end)
            .map(|stream| stream.receive_window as usize)
    }

    /// Lets the peer send `bytes` more on the stream.
    pub fn grant(&mut self, id: StreamId, bytes: usize) {
        if let Some(stream) = self.streams.get_mut(&id.0).filter(|_| bytes > 0) {
            stream.receive_window += bytes as u32;
            frame::write(&mut self.output, kind::WINDOW_UPDATE, 0, id.0, &(bytes as u32).to_be_bytes());
        }
    }

    /// Asks the peer for an [`Event::Pong`](crate::Event::Pong) with the same bytes.
    pub fn ping(&mut self, bytes: [u8; 8]) {
        frame::write(&mut self.output, kind::PING, 0, 0, &bytes);
    }

    /// Says that no more streams will be opened or accepted. Those already open run to their end.
    pub fn go_away(&mut self) {
        if self.sent_go_away.is_none() {
            self.write_go_away(Code::NO_ERROR);
        }
    }

    pub(crate) fn write_go_away(&mut self, code: Code) {
        // RFC 9113 §6.8: a second GOAWAY may not name a later stream than the first.
        let last_accepted =
            *self.sent_go_away.get_or_insert(if self.is_client { 0 } else { self.last_stream });
        frame::write(
            &mut self.output,
            kind::GOAWAY,
            0,
            0,
            [last_accepted, code.0].map(u32::to_be_bytes).as_flattened(),
        );
    }

    pub fn is_going_away(&self) -> bool {
        self.sent_go_away.is_some() || self.received_go_aways > 0
    }

    /// Whether a client should dial a fresh connection: this one has opened `streams`, or the server is leaving.
    /// It keeps opening streams until told to [`go_away`](Self::go_away), so none fails in between.
    pub fn wants_successor(&self, streams: u32) -> bool {
        self.received_go_aways > 0 || self.last_stream.div_ceil(2) >= streams
    }

    /// Whether we have gone away, and nothing is left to carry or to say.
    pub fn is_drained(&self) -> bool {
        self.sent_go_away.is_some() && self.streams.is_empty() && self.output.is_empty()
    }

    /// The tags of the live streams, oldest first. The table's own order differs from run to run.
    pub fn tags(&self) -> impl Iterator<Item = T> {
        let mut tags =
            Vec::from_iter(self.streams.iter().filter_map(|(&id, stream)| Some((id, stream.tag?))));
        tags.sort_unstable_by_key(|&(id, _)| id);
        tags.into_iter().map(|(_, tag)| tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::STREAMS_PER_CONNECTION;

    #[test]
    fn the_last_id_is_used_and_then_no_more() {
        let mut client = Connection::client();
        assert!(!client.wants_successor(STREAMS_PER_CONNECTION));
        client.last_stream = MAX_U31 - 2;
        assert!(client.wants_successor(STREAMS_PER_CONNECTION));
        assert_eq!(client.open("localhost:1", ()), Ok(StreamId(MAX_U31)));
        assert_eq!(client.open("localhost:1", ()), Err(OpenError::Retired));
    }
}
