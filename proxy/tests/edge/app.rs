//! The app's end, which a test scripts byte by byte.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

pub const EMPTY_OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
pub const CHUNKED_OK: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

pub struct App(TcpListener);

impl App {
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        Self(listener)
    }

    pub fn port(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    pub fn host(&self, sandbox: &str) -> String {
        format!("{sandbox}-{}.localhost", self.port())
    }

    pub async fn socket(&self) -> TcpStream {
        let socket = self.0.accept().await.unwrap().0;
        socket.set_nodelay(true).unwrap();
        socket
    }

    /// A new connection, and the first head on it.
    pub async fn accept(&self) -> (Peer, String) {
        let mut peer = Peer::new(self.socket().await);
        let head = peer.head().await;
        (peer, head)
    }

    /// Answers every bodiless request with its own head.
    pub fn mirror(self) {
        tokio::spawn(async move {
            loop {
                let mut peer = Peer::new(self.socket().await);
                tokio::spawn(async move {
                    while let Some(head) = peer.try_head().await {
                        let answer =
                            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{head}", head.len());
                        let _ = peer.0.write_all(answer.as_bytes()).await;
                    }
                });
            }
        });
    }
}

/// Either end of an HTTP/1.1 connection.
pub struct Peer<T = TcpStream>(pub BufReader<T>);

impl<T: AsyncRead + AsyncWrite + Unpin> Peer<T> {
    pub fn new(stream: T) -> Self {
        Self(BufReader::new(stream))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// Lines up to an empty one.
    async fn try_head(&mut self) -> Option<String> {
        let mut head = String::new();
        while head != "\r\n" && !head.ends_with("\r\n\r\n") {
            self.0.read_line(&mut head).await.ok().filter(|&length| length > 0)?;
        }
        Some(head)
    }

    pub async fn head(&mut self) -> String {
        self.try_head().await.expect("a head arrives")
    }

    pub async fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    /// A chunked body, and its trailers with their empty line.
    pub async fn chunks(&mut self) -> (Vec<u8>, String) {
        let mut body = Vec::new();
        loop {
            let mut line = String::new();
            self.0.read_line(&mut line).await.unwrap();
            match usize::from_str_radix(line.trim_end(), 16).unwrap() {
                0 => return (body, self.head().await),
                length => body.extend(self.take(length).await),
            }
            assert_eq!(self.take(2).await, b"\r\n");
        }
    }

    /// All that still comes, and the error that ends it if a FIN does not.
    pub async fn rest(&mut self) -> (Vec<u8>, Option<ErrorKind>) {
        let mut bytes = Vec::new();
        let error = self.0.read_to_end(&mut bytes).await.err();
        (bytes, error.map(|error| error.kind()))
    }
}

impl Peer {
    pub fn reset(self) {
        reset(self.0.into_inner());
    }
}

pub fn reset(socket: TcpStream) {
    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
}

pub const RESET: Option<ErrorKind> = Some(ErrorKind::ConnectionReset);
