//! What clients do. A wrong byte, or a cut that looks like an end, panics. Any other failure is an error, which only a
//! sandbox's deletion excuses.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use socket2::SockRef;

use crate::site::Site;
use crate::support::{Daemon, dial};

/// Returns how many bytes it has checked.
pub type Visit = fn(&Daemon, &Site, &mut Rng) -> io::Result<usize>;

/// Each with its name and its weight.
pub const VISITS: [(&str, usize, Visit); 9] = [
    ("forward", 30, |_, site, random| raw(site, b'e', &noise(random, 22), Duration::ZERO)),
    ("slow reader", 2, |_, site, random| raw(site, b'e', &noise(random, 24), Duration::from_millis(100))),
    ("host port", 10, |_, site, random| raw(site, b'o', &noise(random, 19), Duration::ZERO)),
    ("reset by the client", 10, reset_by_the_client),
    ("reset by the app", 10, reset_by_the_app),
    ("HTTP/1.1", 20, http1),
    ("HTTP/1.1, abandoned", 10, abandoned_http1),
    ("HTTP/2 over TLS", 2, http2),
    ("UDP", 1, udp),
];

/// Under `2^bits` bytes, with each magnitude as likely as any other.
fn noise(random: &mut Rng, bits: u32) -> Vec<u8> {
    let bound = 1 << random.u32(1..=bits);
    let mut bytes = vec![0; random.usize(1..bound)];
    random.fill(&mut bytes);
    bytes
}

fn with_digest(sent: &[u8]) -> Vec<u8> {
    [sent, digest(&SHA256, sent).as_ref()].concat()
}

/// What came must be the start of what is due, and all of it unless `outcome` is an error.
#[track_caller]
fn judge<T>(sent: &[u8], came: &[u8], outcome: io::Result<T>) -> io::Result<usize> {
    let due = with_digest(sent);
    assert!(due.starts_with(came), "the {} bytes that came differ from the {} due", came.len(), due.len());
    outcome?;
    assert_eq!(came.len(), due.len(), "a cut transfer looked finished");
    Ok(sent.len() + came.len())
}

/// Both ways at once, to a half-close. The reader is late by `delay`.
fn raw(site: &Site, mode: u8, sent: &[u8], delay: Duration) -> io::Result<usize> {
    let (mut stream, mut came) = (&site.dial()?, Vec::new());
    let outcome = std::thread::scope(|scope| {
        let writer = scope.spawn(move || {
            stream.write_all(&[&[mode], sent].concat()).and_then(|()| stream.shutdown(Shutdown::Write))
        });
        std::thread::sleep(delay);
        // A reset is reported once, to whichever meets it first.
        stream.read_to_end(&mut came).and(writer.join().unwrap())
    });
    judge(sent, &came, outcome)
}

/// Sends what the socket will take of `bytes`, and resets it with answers on their way.
fn abort(mut stream: TcpStream, bytes: &[u8], random: &mut Rng) -> io::Result<usize> {
    stream.set_nonblocking(true)?;
    let _ = stream.write(bytes)?;
    std::thread::sleep(Duration::from_micros(random.u64(..3000)));
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    Ok(0)
}

fn reset_by_the_client(_: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    abort(site.dial()?, &[&[*random.choice(b"eo").unwrap()], &noise(random, 22)[..]].concat(), random)
}

fn reset_by_the_app(_: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    let (mut stream, sent, mut came) = (site.dial()?, noise(random, 14), Vec::new());
    stream.write_all(&[b"r", &sent[..]].concat())?;
    let outcome = stream.read_to_end(&mut came);
    match judge(&sent, &came, outcome) {
        Err(error) if error.kind() == ErrorKind::ConnectionReset && !came.is_empty() => Ok(2 * came.len()),
        outcome => outcome,
    }
}

fn post(site: &Site, body: &[u8]) -> Vec<u8> {
    let head = format!("POST / HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\n\r\n", site.host(), body.len());
    [head.as_bytes(), body].concat()
}

fn http1(daemon: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    let (mut reader, mut checked) = (BufReader::new(dial(daemon.gateway)), 0);
    for _ in 0..random.u8(1..8) {
        let (sent, mut head) = (noise(random, 20), String::new());
        reader.get_mut().write_all(&post(site, &sent))?;
        while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
        if !head.starts_with("HTTP/1.1 200 ") {
            return Err(io::Error::other(head));
        }
        let (length, mut came) = (sent.len() + SHA256_OUTPUT_LEN, Vec::new());
        assert!(head.contains(&format!("Content-Length: {length}\r\n")), "{head}");
        let outcome = reader.by_ref().take(length as u64).read_to_end(&mut came);
        checked += judge(&sent, &came, outcome)?;
    }
    Ok(checked)
}

/// In the head, in the body, or before the answer has been read.
fn abandoned_http1(daemon: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    let request = post(site, &noise(random, 20));
    let length = if random.bool() { request.len() } else { random.usize(1..request.len()) };
    abort(dial(daemon.gateway), &request[..length], random)
}

fn http2(daemon: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    let (sent, address) = (noise(random, 21), daemon.gateway_tls.unwrap());
    let mut curl = Command::new("curl");
    curl.args("-q -sSfk --http2 --noproxy * -m 30 --data-binary @- -w %{stderr}%{http_version}".split(' '));
    curl.args(["--connect-to", &format!("::{address}"), &format!("https://{}/", site.host())]);
    let mut curl = curl.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    // It reads all of its input before it connects.
    curl.stdin.take().unwrap().write_all(&sent)?;
    let output = curl.wait_with_output()?;
    let report = String::from_utf8_lossy(&output.stderr).into_owned();
    let outcome =
        if output.status.success() && report == "2" { Ok(()) } else { Err(io::Error::other(report)) };
    judge(&sent, &output.stdout, outcome)
}

fn udp(_: &Daemon, site: &Site, random: &mut Rng) -> io::Result<usize> {
    let (sent, mut came) = (noise(random, 15), vec![0; 1 << 16]);
    let client = site.send(&sent)?;
    client.set_read_timeout(Some(Duration::from_secs(1)))?;
    match client.recv(&mut came) {
        // A datagram may be lost.
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        length => judge(&sent, &came[..length?], Ok(())),
    }
}
