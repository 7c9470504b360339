//! The `SETTINGS` that we send, and those of the peer that bind us (RFC 9113 §6.5.2).

use crate::error::{Code, ConnectionError};
use crate::frame::{MAX_U31, word};
use crate::limits::{BASE_WINDOW_BYTES, MAX_FRAME_BYTES, MAX_STREAMS};

const ENABLE_PUSH: u16 = 0x2;
const MAX_CONCURRENT_STREAMS: u16 = 0x3;
const INITIAL_WINDOW_SIZE: u16 = 0x4;
const MAX_FRAME_SIZE: u16 = 0x5;

const DEFAULT_FRAME_BYTES: u32 = 1 << 14;

pub(crate) struct Settings {
    pub(crate) max_streams: usize,
    pub(crate) initial_window_bytes: i64,
    pub(crate) max_frame_bytes: usize,
}

impl Settings {
    /// What holds until the peer says otherwise.
    pub(crate) fn new() -> Self {
        Self {
            max_streams: MAX_STREAMS,
            initial_window_bytes: BASE_WINDOW_BYTES as i64,
            max_frame_bytes: DEFAULT_FRAME_BYTES as usize,
        }
    }

    pub(crate) fn apply(&mut self, payload: &[u8]) -> Result<(), ConnectionError> {
        for entry in payload.chunks_exact(6) {
            match (u16::from_be_bytes([entry[0], entry[1]]), word(entry, 2)) {
                (ENABLE_PUSH, 2..) => return Err(ConnectionError::protocol("ENABLE_PUSH is not 0 or 1")),
                (MAX_CONCURRENT_STREAMS, count) => self.max_streams = MAX_STREAMS.min(count as usize),
                (INITIAL_WINDOW_SIZE, bytes @ ..=MAX_U31) => self.initial_window_bytes = bytes.into(),
                (INITIAL_WINDOW_SIZE, _) => {
                    return Err(ConnectionError::new(
                        Code::FLOW_CONTROL_ERROR,
                        "the initial window is too large",
                    ));
                }
                (MAX_FRAME_SIZE, bytes @ DEFAULT_FRAME_BYTES..0x100_0000) => {
                    self.max_frame_bytes = bytes as usize
                }
                (MAX_FRAME_SIZE, _) => {
                    return Err(ConnectionError::protocol("MAX_FRAME_SIZE is out of range"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// The payload of our own `SETTINGS` frame.
pub(crate) fn ours(is_client: bool) -> Vec<u8> {
    let by_role = if is_client { (ENABLE_PUSH, 0) } else { (MAX_CONCURRENT_STREAMS, MAX_STREAMS as u32) };
    let mut payload = Vec::new();
    for (id, value) in [by_role, (MAX_FRAME_SIZE, MAX_FRAME_BYTES as u32)] {
        payload.extend_from_slice(&id.to_be_bytes());
        payload.extend_from_slice(&value.to_be_bytes());
    }
    payload
}
