//! What the client and the app say to each other in HTTP/1.1.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, bail, ensure};

use crate::deadline::name_stall;
use crate::protocol::{dial, request};

/// The name that every HTTP lane routes by. For Ringway it names the lane's sandbox and the app's port.
pub const HOST: &str = "perf-8000.localhost";
/// The app answers with the request's head.
const MIRROR: &str = "/mirror";
/// The app answers, and then closes all its HTTP connections.
pub const HANG_UP: &str = "/hang-up";
/// Far more than any request or answer here.
const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_FIELDS: usize = 16;

/// Appends the request whose answer's body is [`request`] of `serial`.
pub fn write_request(output: &mut Vec<u8>, host: &str, serial: u64) -> io::Result<()> {
    write!(
        output,
        "GET /{serial} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: ringway-perf\r\nAccept: */*\r\n\r\n"
    )
}

pub struct Answer<'a> {
    pub status: u16,
    pub body: &'a [u8],
}

impl<'a> Answer<'a> {
    /// `None` until it is whole. `bytes` must hold nothing after it.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>> {
        ensure!(bytes.len() <= MAX_MESSAGE_BYTES, "an answer is too long");
        let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
        let mut head = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(head_bytes) = head.parse(bytes).context("an answer is not HTTP")?
        else {
            return Ok(None);
        };
        let length = head.headers.iter().find(|field| field.name.eq_ignore_ascii_case("content-length"));
        let length = length.and_then(|field| str::from_utf8(field.value).ok()?.parse::<usize>().ok());
        let (length, body) = (length.context("an answer has no Content-Length")?, &bytes[head_bytes..]);
        ensure!(body.len() <= length, "more bytes arrived than an answer's Content-Length");
        Ok(head.code.filter(|_| body.len() == length).map(|status| Self { status, body }))
    }

    pub fn check(&self, serial: u64) -> Result<()> {
        ensure!(self.status == 200, "status {}: {}", self.status, self.body.escape_ascii());
        ensure!(self.body == request(serial), "an answer's body is not that of its request");
        Ok(())
    }
}

/// Asks on a connection of its own, and returns the status and the body.
fn get(address: SocketAddr, host: &str, path: &str) -> Result<(u16, String)> {
    let mut stream = dial(address)?;
    stream
        .write_all(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())
        .map_err(name_stall)?;
    let mut received = Vec::new();
    loop {
        receive(&stream, &mut received).map_err(name_stall)?;
        if let Some(answer) = Answer::parse(&received)? {
            return Ok((answer.status, String::from_utf8_lossy(answer.body).into_owned()));
        }
    }
}

/// Appends what one read gives. The end of the stream is an error.
pub fn receive(mut stream: &TcpStream, received: &mut Vec<u8>) -> io::Result<()> {
    let mut buffer = [0; 512];
    match stream.read(&mut buffer)? {
        0 => return Err(io::Error::new(ErrorKind::UnexpectedEof, "a connection was closed")),
        count => received.extend_from_slice(&buffer[..count]),
    }
    Ok(())
}

/// Checks that a lane does the work that is compared: it routes by `Host`, and adds the forwarding fields.
pub fn check_proxy(address: SocketAddr) -> Result<()> {
    let (status, head) = get(address, HOST, MIRROR)?;
    ensure!(status == 200, "status {status}: {head}");
    for (name, value) in [("for", "127.0.0.1"), ("host", HOST), ("proto", "http")] {
        let field = format!("x-forwarded-{name}: {value}");
        ensure!(head.lines().any(|line| line.eq_ignore_ascii_case(&field)), "the app did not get {field}");
    }
    match get(address, "nobody-8000.localhost", MIRROR)? {
        (404, _) => Ok(()),
        (status, _) => bail!("an unknown host got status {status}"),
    }
}

/// Checks that an app answers under the name `host`.
pub fn check_host(address: SocketAddr, host: &str) -> Result<()> {
    let (status, body) = get(address, host, MIRROR)?;
    ensure!(status == 200, "status {status}: {body}");
    Ok(())
}

/// Has the app close the connections that the lane keeps to it.
pub fn hang_up(address: SocketAddr) -> Result<()> {
    let (status, body) = get(address, HOST, HANG_UP)?;
    ensure!(status == 200, "status {status}: {body}");
    Ok(())
}

/// The app's end of one connection.
#[derive(Default)]
pub struct Server {
    head: Vec<u8>,
    pub is_told_to_hang_up: bool,
}

impl Server {
    /// Takes more of a request, and appends the answer once it is whole. No lane pipelines.
    pub fn receive(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        self.head.extend_from_slice(bytes);
        if self.head.len() > MAX_MESSAGE_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        if !self.head.ends_with(b"\r\n\r\n") {
            return Ok(());
        }
        let path = self.head.split(|&byte| byte == b' ').nth(1).and_then(|path| str::from_utf8(path).ok());
        let path = path.ok_or(ErrorKind::InvalidData)?;
        self.is_told_to_hang_up = path == HANG_UP;
        let body: &[u8] = match path {
            MIRROR | HANG_UP => &self.head,
            _ => &request(path.trim_start_matches('/').parse().unwrap_or(0)),
        };
        let fields = "Content-Type: application/octet-stream\r\nContent-Length";
        write!(output, "HTTP/1.1 200 OK\r\n{fields}: {}\r\n\r\n", body.len())?;
        output.extend_from_slice(body);
        self.head.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_right_answer_passes() {
        let (mut asked, mut answer, mut server) = (Vec::new(), Vec::new(), Server::default());
        write_request(&mut asked, HOST, 7).unwrap();
        asked.chunks(5).for_each(|part| server.receive(part, &mut answer).unwrap());

        assert!((0..answer.len()).all(|length| Answer::parse(&answer[..length]).unwrap().is_none()));
        let whole = Answer::parse(&answer).unwrap().unwrap();
        assert!(whole.check(7).is_ok());
        assert!(whole.check(8).is_err());
        assert!(Answer { status: 502, ..whole }.check(7).is_err());
        answer.push(0);
        assert!(Answer::parse(&answer).is_err());
    }
}
