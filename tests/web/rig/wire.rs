//! One end of a connection, the client's or the app's.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use super::message::{Message, read_chunk};
use crate::support::{PATIENCE, dial};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Fin,
    Reset,
}

/// Makes it likely that the next bytes travel apart from the last. No assertion depends on it.
pub fn pause() {
    std::thread::sleep(Duration::from_millis(1));
}

/// A stall on it fails the test.
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn new(socket: TcpStream) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::with_capacity(1 << 16, socket))
    }

    #[track_caller]
    pub fn dial(address: SocketAddr) -> Self {
        Self::new(dial(address))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// The same connection, for a thread that only writes.
    pub fn writer(&self) -> Self {
        Self::new(self.socket().try_clone().unwrap())
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.socket().write_all(bytes.as_ref()).expect("send");
        self
    }

    /// Sends to a peer that may have closed, and says whether it took all.
    #[track_caller]
    pub fn offer(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        unless_stalled(self.socket().write_all(bytes.as_ref())).is_ok()
    }

    #[track_caller]
    pub fn send_in_pieces<'a>(&mut self, pieces: impl IntoIterator<Item = &'a [u8]>) {
        for piece in pieces {
            self.send(piece);
            pause();
        }
    }

    /// Fails if the connection ends first.
    #[track_caller]
    pub fn try_head(&mut self) -> io::Result<Message> {
        unless_stalled(Message::read_head(&mut self.0))
    }

    #[track_caller]
    pub fn try_body(&mut self, mut head: Message) -> io::Result<Message> {
        unless_stalled(head.read_body(&mut self.0)).map(|()| head)
    }

    #[track_caller]
    pub fn try_message(&mut self) -> io::Result<Message> {
        let head = self.try_head()?;
        self.try_body(head)
    }

    #[track_caller]
    pub fn head(&mut self) -> Message {
        self.try_head().expect("read a head")
    }

    #[track_caller]
    pub fn body(&mut self, head: Message) -> Message {
        self.try_body(head).expect("read a body")
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        self.try_message().expect("read a message")
    }

    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> Message {
        self.send(request).message()
    }

    #[track_caller]
    pub fn chunk(&mut self) -> Vec<u8> {
        let mut data = Vec::new();
        read_chunk(&mut self.0, &mut data).expect("read a chunk");
        data
    }

    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).expect("read");
        bytes
    }

    /// Asserts that these bytes come next.
    #[track_caller]
    pub fn expect(&mut self, bytes: impl AsRef<[u8]>) {
        let (wanted, got) = (bytes.as_ref(), self.take(bytes.as_ref().len()));
        if let Some(at) = got.iter().zip(wanted).position(|(got, wanted)| got != wanted) {
            let show = |bytes: &[u8]| bytes[at..bytes.len().min(at + 80)].escape_ascii().to_string();
            panic!("from byte {at}, got \"{}\" and not \"{}\"", show(&got), show(wanted));
        }
    }

    /// Waits for a byte, and returns false if the connection ends instead.
    #[track_caller]
    pub fn has_more(&mut self) -> bool {
        unless_stalled(self.0.fill_buf()).is_ok_and(|bytes| !bytes.is_empty())
    }

    /// All that comes before the connection ends.
    #[track_caller]
    pub fn rest(&mut self) -> (Vec<u8>, End) {
        let mut bytes = Vec::new();
        let end = unless_stalled(self.0.read_to_end(&mut bytes)).map_or(End::Reset, |_| End::Fin);
        (bytes, end)
    }

    /// Asserts that the connection ends with no further byte.
    #[track_caller]
    pub fn end(&mut self) -> End {
        let (bytes, end) = self.rest();
        assert!(bytes.is_empty(), "more came: {:.500}", bytes.escape_ascii().to_string());
        end
    }

    pub fn finish(&mut self) -> &mut Self {
        self.socket().shutdown(Shutdown::Write).unwrap();
        self
    }

    pub fn close(self, end: End) {
        if end == End::Reset {
            self.reset();
        }
    }

    pub fn reset(self) {
        socket2::SockRef::from(self.socket()).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

#[track_caller]
fn unless_stalled<T>(result: io::Result<T>) -> io::Result<T> {
    assert!(!result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock), "the peer stalled");
    result
}
