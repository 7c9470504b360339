//! The app's bytes.

use super::{Exchange, Stage};
use crate::body::Piece;
use crate::field::Name;
use crate::head;
use crate::limits::MAX_HEAD_BYTES;
use crate::refusal::Refusal;

/// A chunk up to this long costs less to copy than to pass on by itself.
const SHORT_CHUNK_BYTES: u64 = 256;

impl Exchange {
    /// How many of the app's next bytes may be passed on unseen.
    pub fn response_run(&self) -> u64 {
        if self.fault.is_some() { 0 } else { self.response.run() }
    }

    pub fn pass_response(&mut self, bytes: usize) {
        self.response.pass(bytes);
        self.record.iter_mut().for_each(|record| record.response_bytes += bytes as u64);
    }

    /// Takes the app's next bytes, up to the start of a run, and says how many. What the client gets for them is
    /// appended to `output`.
    pub fn read_response(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        if std::mem::take(&mut self.is_replayable) {
            self.consume_outgoing(0);
        }
        let outcome = match self.stage {
            _ if self.fault.is_some() => Ok(bytes.len()),
            Stage::Head => self.read_head(bytes, output),
            _ if self.response.is_done() => {
                self.is_reusable = false;
                Ok(bytes.len())
            }
            _ => self.read_chunks(bytes, output),
        };
        outcome.unwrap_or_else(|fault| {
            self.fault = Some(Box::new(fault));
            bytes.len()
        })
    }

    fn read_head(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> Result<usize, Refusal> {
        let seen = self.head.len();
        // Careless apps end a body with a spare CRLF.
        if let (0, blank @ 1..) = (seen, head::blank_bytes(bytes)) {
            return Ok(blank);
        }
        if let Some(end) = head::find_end(bytes, 0).filter(|&end| seen == 0 && end <= MAX_HEAD_BYTES) {
            return self.on_head(&bytes[..end], output).map(|()| end);
        }
        self.head.extend_from_slice(bytes);
        match head::find_end(&self.head, seen) {
            Some(end @ ..=MAX_HEAD_BYTES) => {
                let head = std::mem::take(&mut self.head);
                self.on_head(&head[..end], output).map(|()| end - seen)
            }
            _ if self.head.len() >= MAX_HEAD_BYTES => Err(Refusal::bad_answer("its head is over 64 KiB")),
            // Another protocol's greeting may never be followed by an empty line.
            _ if self.head.iter().zip(b"HTTP/").any(|(one, other)| one != other) => {
                Err(Refusal::bad_answer("it is not HTTP/1.1"))
            }
            _ => Ok(bytes.len()),
        }
    }

    fn read_chunks(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> Result<usize, Refusal> {
        let mut payload_bytes = 0;
        let outcome = self.response.feed_short_runs(bytes, SHORT_CHUNK_BYTES, |piece| match piece {
            Piece::Data(data) => {
                output.extend_from_slice(data);
                payload_bytes += data.len() as u64;
            }
            _ if self.unchunks => {}
            Piece::Trailer { name, .. } if !Name::of(name).may_be_hop() => {}
            Piece::Trailer { line, .. } | Piece::Framing(line) => output.extend_from_slice(line),
        });
        self.record.iter_mut().for_each(|record| record.response_bytes += payload_bytes);
        outcome.map_err(|fault| Refusal::bad_answer(fault.0))
    }
}
