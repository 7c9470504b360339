//! A client of cleartext HTTP/2 that decides for itself when to give credit. It reads no answer's head.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::dial;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: u8 = 4;
const AMPLE_BYTES: u32 = 1 << 30;

pub struct Client {
    socket: TcpStream,
    next_stream: u32,
    /// Of the streams whose answer has begun.
    bodies: BTreeMap<u32, Vec<u8>>,
    ended: BTreeSet<u32>,
    pub is_sent_away: bool,
}

impl Client {
    /// A stream's answer has no window until it is asked for.
    pub fn new(gateway: SocketAddr) -> Self {
        let (bodies, ended) = Default::default();
        let mut client = Self { socket: dial(gateway), next_stream: 1, bodies, ended, is_sent_away: false };
        client.socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        client.send(SETTINGS, 0, 0, &[0, INITIAL_WINDOW_SIZE, 0, 0, 0, 0]);
        client.send(WINDOW_UPDATE, 0, 0, &AMPLE_BYTES.to_be_bytes());
        client
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        self.socket
            .write_all(&[&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat())
            .unwrap();
    }

    /// Starts a request, which [`finish`](Self::finish) completes if it has a body.
    pub fn open(&mut self, path: &str, has_body: bool) -> u32 {
        let (method, length, end) = if has_body { ("POST", "1", 0) } else { ("GET", "0", END_STREAM) };
        let fields = [(":method", method), (":scheme", "http"), (":authority", "localhost"), (":path", path)];
        let mut block = Vec::new();
        for (name, value) in fields.into_iter().chain([("content-length", length)]) {
            block.extend(
                [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat(),
            );
        }
        let stream = self.next_stream;
        self.next_stream += 2;
        self.send(HEADERS, END_HEADERS | end, stream, &block);
        stream
    }

    /// Starts a request with a body, and waits until its answer has begun.
    pub fn begin(&mut self, path: &str) -> u32 {
        let stream = self.open(path, true);
        while !self.bodies.contains_key(&stream) {
            self.read_frame();
        }
        stream
    }

    pub fn finish(&mut self, stream: u32) {
        self.send(DATA, END_STREAM, stream, b"!");
    }

    /// Gives a stream its window, and returns its whole answer's body.
    pub fn body(&mut self, stream: u32) -> Vec<u8> {
        self.send(WINDOW_UPDATE, 0, stream, &AMPLE_BYTES.to_be_bytes());
        while !self.ended.contains(&stream) {
            self.read_frame();
        }
        self.bodies.remove(&stream).unwrap()
    }

    pub fn get(&mut self, path: &str) -> Vec<u8> {
        let stream = self.open(path, false);
        self.body(stream)
    }

    pub fn read_frame(&mut self) {
        let mut header = [0; 9];
        self.socket.read_exact(&mut header).expect("read a frame");
        let [high, middle, low, kind, flags, stream @ ..] = header;
        let (stream, length) = (u32::from_be_bytes(stream), u32::from_be_bytes([0, high, middle, low]));
        let mut payload = vec![0; length as usize];
        self.socket.read_exact(&mut payload).unwrap();
        match kind {
            HEADERS => _ = self.bodies.entry(stream).or_default(),
            DATA => self.bodies.get_mut(&stream).unwrap().extend(payload),
            RST_STREAM => assert!(self.ended.contains(&stream), "stream {stream} is reset with {payload:?}"),
            GOAWAY => self.is_sent_away = true,
            _ => {}
        }
        if matches!(kind, HEADERS | DATA) && flags & END_STREAM != 0 {
            self.ended.insert(stream);
        }
    }

    /// Waits until the server has ended the connection, in whichever way.
    pub fn wait_for_end(mut self) {
        if let Err(error) = self.socket.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
    }
}
