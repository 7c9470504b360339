//! Just enough of an HTTP/2 client to see how a connection ends.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::dial;

pub const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
pub const GOAWAY: u8 = 7;
const END_STREAM_AND_HEADERS: u8 = 5;

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
}

/// A new connection, with a `GET` on its first stream.
pub fn ask(address: SocketAddr, path: &str) -> TcpStream {
    // `:method: GET` and `:scheme: http` from the static table, then `:authority` and `:path` as literals.
    let fields = [b"\x82\x86\x01\x09localhost\x04", &[path.len() as u8][..], path.as_bytes()].concat();
    let (settings, headers) =
        (frame(SETTINGS, 0, 0, &[]), frame(HEADERS, END_STREAM_AND_HEADERS, 1, &fields));
    let mut stream = dial(address);
    stream.write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &settings[..], &headers].concat()).unwrap();
    stream
}

/// The kind and the payload of the next frame. `None` at a clean end.
#[track_caller]
fn read_frame(mut stream: &TcpStream) -> Option<(u8, Vec<u8>)> {
    let mut header = [0; 9];
    stream.peek(&mut header).map(|bytes| (bytes > 0).then_some(())).expect("no reset")?;
    stream.read_exact(&mut header).unwrap();
    let mut payload = vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
    stream.read_exact(&mut payload).unwrap();
    Some((header[3], payload))
}

/// The payload of the next frame of this kind.
#[track_caller]
pub fn next(stream: &TcpStream, kind: u8) -> Vec<u8> {
    std::iter::from_fn(|| read_frame(stream)).find(|frame| frame.0 == kind).expect("the frame comes").1
}

/// The connection ends cleanly, after a GOAWAY with no error that names the first stream as its last.
#[track_caller]
pub fn assert_goes_away(stream: &TcpStream) {
    let last = std::iter::from_fn(|| read_frame(stream)).last();
    assert_eq!(last, Some((GOAWAY, vec![0, 0, 0, 1, 0, 0, 0, 0])));
}
