//! Things to do with a socket. Byte N of every stream has a known value, so a lost or misplaced one shows.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::LazyLock;
use std::time::Duration;

use crate::rig::{PATIENCE, eventually};

/// A prime, so that no buffer size is a multiple of it.
const PERIOD: usize = 262_147;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let once: Vec<u8> = (0..PERIOD as u64)
        .map(|n| (n.wrapping_mul(n).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8)
        .collect();
    once.repeat(2)
});

/// The stream's bytes from `offset`: `most` of them, or fewer.
pub fn pattern(offset: usize, most: usize) -> &'static [u8] {
    &PATTERN[offset % PERIOD..][..most.min(PERIOD)]
}

pub fn send(mut socket: &TcpStream, bytes: usize) {
    for offset in (0..bytes).step_by(PERIOD) {
        socket.write_all(pattern(offset, bytes - offset)).unwrap();
    }
}

/// Writes until the path has been full for a while, and says how much went.
pub fn fill(mut socket: &TcpStream) -> usize {
    socket.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut sent = 0;
    loop {
        match socket.write(pattern(sent, PERIOD)) {
            Ok(bytes) => sent += bytes,
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => panic!("cannot write: {error}"),
        }
        assert!(sent < 128 << 20, "nothing pushes back");
    }
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    sent
}

/// Checks up to `most` bytes, and says how many came and how they ended.
pub fn receive_up_to(mut socket: &TcpStream, most: usize) -> (usize, Result<(), ErrorKind>) {
    let (mut buffer, mut received) = (vec![0; PERIOD.min(most)], 0);
    while received < most {
        match socket.read(&mut buffer[..PERIOD.min(most - received)]) {
            Ok(0) => break,
            Ok(bytes) => {
                assert!(buffer[..bytes] == *pattern(received, bytes), "wrong bytes after {received}");
                received += bytes;
            }
            Err(error) => return (received, Err(error.kind())),
        }
    }
    (received, Ok(()))
}

pub fn receive_to_end(socket: &TcpStream) -> (usize, Result<(), ErrorKind>) {
    receive_up_to(socket, usize::MAX)
}

#[track_caller]
pub fn carry(from: &TcpStream, to: &TcpStream, bytes: usize) {
    let received = std::thread::scope(|scope| {
        scope.spawn(|| send(from, bytes));
        receive_up_to(to, bytes)
    });
    assert_eq!(received, (bytes, Ok(())));
}

#[track_caller]
pub fn converse(first: &TcpStream, second: &TcpStream) {
    for (from, to) in [(first, second), (second, first)] {
        send(from, 64);
        assert_eq!(receive_up_to(to, 64), (64, Ok(())));
    }
}

pub fn reset(socket: TcpStream) {
    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Waits for a reset to arrive, without reading or writing.
#[track_caller]
pub fn await_reset(socket: &TcpStream) {
    eventually("a reset arrives", || socket.take_error().unwrap().is_some());
}

/// Writes until that fails.
pub fn write_until_refused(mut socket: &TcpStream) -> io::ErrorKind {
    (0..100_000).find_map(|_| socket.write(&[0; 4096]).err()).expect("a write fails").kind()
}

/// A client that reaches nothing may hear so as early as its `connect`.
#[track_caller]
pub fn assert_turned_away(address: std::net::SocketAddr) {
    let outcome = TcpStream::connect(address).map(|client| receive_to_end(&crate::rig::patient(client)));
    assert_eq!(outcome.unwrap_or_else(|error| (0, Err(error.kind()))), (0, Err(ErrorKind::ConnectionReset)));
}
