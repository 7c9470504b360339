//! One end of a tunnel, against any frames.
//!
//! - However the bytes are split, the events, the payloads and our own frames are the same.
//! - A stream gets payload only while it is open, and only within the window that it has granted.
//! - Our frames are whole, and an error is final and ends in `GOAWAY`.

use std::collections::BTreeSet;

use ringway_tunnel::frame::{HEADER_BYTES, Header, PREFACE, kind};
use ringway_tunnel::limits::BASE_WINDOW_BYTES;
use ringway_tunnel::{Connection, ConnectionError, Event, Source, StreamId};

struct Stream {
    id: StreamId,
    window: usize,
    is_answered: bool,
    has_ended: bool,
    is_gone: bool,
}

struct End {
    connection: Connection<usize>,
    streams: Vec<Stream>,
    /// Each with its payload. Pieces of payload that follow each other are joined.
    events: Vec<(Event<usize>, Vec<u8>)>,
}

pub fn check(is_client: bool, bytes: &[u8], step: usize) {
    let [whole, split] = [usize::MAX, step].map(|step| {
        let mut end = End::new(is_client);
        let outcome = bytes.chunks(step).try_for_each(|piece| end.feed(piece));
        let output = end.connection.output();
        let last = last_frame(output.strip_prefix(PREFACE).unwrap_or(output));
        if let Err(error) = outcome {
            assert_eq!((last, end.connection.read(&mut &bytes[..])), (kind::GOAWAY, Err(error)));
        }
        (outcome, end.events, end.connection.output().to_vec())
    });
    assert_eq!(whole, split, "the split made a difference");
}

/// The kind of the last of some whole frames.
fn last_frame(mut frames: &[u8]) -> u8 {
    loop {
        let header = Header::decode(frames.first_chunk().expect("a frame's header is cut short"));
        frames = frames.get(HEADER_BYTES + header.length..).expect("a frame is cut short");
        if frames.is_empty() {
            return header.kind;
        }
    }
}

impl End {
    fn new(is_client: bool) -> Self {
        let connection = if is_client { Connection::client() } else { Connection::server() };
        let mut end = Self { connection, streams: Vec::new(), events: Vec::new() };
        for tag in (0..3).filter(|_| is_client) {
            let id = end.connection.open("localhost:80", tag).unwrap();
            end.add(id, false);
        }
        end
    }

    fn add(&mut self, id: StreamId, is_answered: bool) {
        assert!(self.streams.iter().all(|stream| stream.id != id), "a stream's id is used twice");
        self.streams.push(Stream {
            id,
            window: BASE_WINDOW_BYTES,
            is_answered,
            has_ended: false,
            is_gone: false,
        });
    }

    fn feed(&mut self, mut piece: &[u8]) -> Result<(), ConnectionError> {
        while let Some(event) = self.connection.read(&mut piece)? {
            self.act_on(&event);
            match event {
                // It comes once for each piece.
                Event::AllWritable => {}
                Event::Data { tag, bytes } => {
                    let event = Event::Data { tag, bytes: 0 };
                    if self.events.last().is_none_or(|(last, _)| *last != event) {
                        self.events.push((event, Vec::new()));
                    }
                    self.events.last_mut().unwrap().1.extend_from_slice(&piece[..bytes]);
                    piece.skip(bytes);
                }
                event => self.events.push((event, Vec::new())),
            }
        }
        assert!(piece.is_empty(), "bytes were left unread");
        Ok(())
    }

    fn stream(&mut self, tag: usize) -> &mut Stream {
        Some(&mut self.streams[tag])
            .filter(|stream| !stream.is_gone)
            .expect("an event follows a stream's last")
    }

    /// Does something like what a relay would, but only at events that no split can move.
    fn act_on(&mut self, event: &Event<usize>) {
        match *event {
            Event::Request { id, ref authority } => {
                assert!(authority.bytes().all(|byte| byte.is_ascii_graphic()), "{authority:?}");
                if authority.len() % 4 == 1 {
                    return self.connection.answer(id, 403);
                }
                self.connection.accept(id, self.streams.len());
                self.add(id, true);
                self.connection.answer(id, 200);
                self.connection.write(id, b"hello");
            }
            Event::Answer { tag, status } => {
                let stream = self.stream(tag);
                assert!(!stream.is_answered && (200..1000).contains(&status));
                (stream.is_answered, stream.is_gone) = (true, status >= 300);
            }
            Event::Data { tag, bytes } => {
                let stream = self.stream(tag);
                assert!(stream.is_answered && !stream.has_ended && bytes > 0);
                stream.window = stream.window.checked_sub(bytes).expect("payload is beyond the window");
            }
            Event::End { tag } => {
                let stream = self.stream(tag);
                assert!(stream.is_answered && !stream.has_ended);
                (stream.has_ended, stream.is_gone) = (true, tag % 2 == 0);
                if let Stream { id, is_gone: true, .. } = *stream {
                    self.connection.end(id);
                }
            }
            Event::Reset { tag, .. } => self.stream(tag).is_gone = true,
            Event::Writable { tag } => {
                self.stream(tag).window += 100;
                self.connection.grant(self.streams[tag].id, 100);
                self.connection.write(self.streams[tag].id, b"more");
            }
            Event::Pong(_) => {
                let live = (0..self.streams.len()).filter(|&tag| !self.streams[tag].is_gone);
                assert_eq!(BTreeSet::from_iter(self.connection.tags()), live.collect());
                self.connection.go_away();
            }
            _ => {}
        }
    }
}
