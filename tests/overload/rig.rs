//! A daemon with a TLS gateway and two sandboxes, `busy` and `calm`, which run `app.py`.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Daemon, ECHO_PORT, PATIENCE, Sandbox, assert_echoes, dial, eventually, python};

pub const HTTP_PORT: u16 = 8080;

pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub struct Rig {
    pub daemon: Daemon,
    pub busy: Sandbox,
    pub calm: Sandbox,
    /// Forwards to their echo ports.
    pub to_busy: SocketAddr,
    pub to_calm: SocketAddr,
    /// The daemon's current folder.
    pub folder: TempDir,
    pub certificate: CertificateDer<'static>,
}

impl Rig {
    pub fn with_flags(flags: &[&str]) -> Self {
        Self::with_command(|command, _| _ = command.args(flags))
    }

    /// `adjust` is also given the folder.
    pub fn with_command(adjust: impl FnOnce(&mut Command, &Path)) -> Self {
        let folder = TempDir::new().unwrap();
        let certificate = issue(folder.path());
        let daemon = Daemon::with_command(|command| {
            command.current_dir(&folder).env("RINGWAY_CORES", "2");
            command.args(["--gateway-tls", "127.0.0.1:0", "--tls-cert", "pair.pem", "--tls-key", "pair.pem"]);
            adjust(command, folder.path());
        });
        let [busy, calm] = ["busy", "calm"]
            .map(|id| daemon.create(json!({ "id": id, "command": python(include_str!("app.py")) })));
        let [to_busy, to_calm] = [&busy, &calm].map(|sandbox| {
            [ECHO_PORT, HTTP_PORT].into_iter().for_each(|port| sandbox.wait_for_port(port));
            sandbox.forward(ECHO_PORT)
        });
        Self { daemon, busy, calm, to_busy, to_calm, folder, certificate }
    }

    pub fn plain(&self) -> Box<dyn Stream> {
        Box::new(dial(self.daemon.gateway))
    }

    pub fn tls(&self) -> Box<dyn Stream> {
        self.tls_on(dial(self.daemon.gateway_tls.unwrap()))
    }

    pub fn tls_on(&self, socket: TcpStream) -> Box<dyn Stream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        #[allow(deprecated, reason = "rustls warns that `ring` has no post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots).with_no_client_auth();
        let connection = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
        Box::new(StreamOwned::new(connection, socket))
    }

    /// How often a cap has acted.
    pub fn reached(&self, cap: &str) -> u64 {
        let (metrics, name) = (self.daemon.api.get("/metrics").text, format!("_total{{cap=\"{cap}\"}} "));
        metrics.split_once(&name).unwrap().1.lines().next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_connections(&self, count: u64) {
        let counted = || self.daemon.metric("ringway_capped_connections");
        eventually(&format!("{count} connections are counted"), || counted() == count);
    }

    /// Waits until nothing is counted or held, and the daemon has no more descriptors than these.
    #[track_caller]
    pub fn wait_for_baseline(&self, descriptors: usize) {
        self.wait_for_connections(0);
        for gauge in ["ringway_connections_open", "ringway_capped_bytes"] {
            eventually(&format!("{gauge} is 0"), || self.daemon.metric(gauge) == 0);
        }
        eventually("the descriptors are released", || self.daemon.descriptors() <= descriptors);
    }

    /// Asserts that a sandbox serves by its forward, and by the gateway in clear and over TLS, one at a time.
    #[track_caller]
    pub fn assert_serves(&self, id: &str) {
        let before = self.daemon.metric("ringway_capped_connections");
        echoing(if id == "busy" { self.to_busy } else { self.to_calm });
        for connect in [Self::plain, Self::tls] {
            self.wait_for_connections(before);
            assert_eq!(get(&mut connect(self), &route(id, "")), (200, b"ok".into()));
        }
        self.wait_for_connections(before);
    }
}

/// Writes a certificate and its key to `pair.pem`.
pub fn issue(folder: &Path) -> CertificateDer<'static> {
    let pair = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(folder.join("pair.pem"), pair.cert.pem() + &pair.signing_key.serialize_pem()).unwrap();
    pair.cert.der().clone()
}

/// The gateway's path to a sandbox's app.
pub fn route(id: &str, rest: &str) -> String {
    format!("/{id}/{HTTP_PORT}/{rest}")
}

/// What `/bytes` and `/later` answer.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

pub fn request(path: &str, body_bytes: usize) -> String {
    let method = if body_bytes == 0 { "GET" } else { "POST" };
    format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {body_bytes}\r\n\r\n")
}

#[track_caller]
pub fn send(stream: &mut impl Write, text: &str) {
    stream.write_all(text.as_bytes()).and_then(|()| stream.flush()).expect("send");
}

/// An answer's status, and the length of its body.
#[track_caller]
pub fn read_status(stream: &mut impl Read) -> (u16, usize) {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).expect("read a head");
        head.push(byte[0].to_ascii_lowercase().into());
    }
    let length = head.split_once("content-length: ").map_or("0", |(_, rest)| rest.lines().next().unwrap());
    (head[9..12].parse().unwrap(), length.parse().unwrap())
}

#[track_caller]
pub fn read_body(stream: &mut impl Read, length: usize) -> Vec<u8> {
    let mut body = vec![0; length];
    stream.read_exact(&mut body).expect("read a body");
    body
}

#[track_caller]
pub fn read_answer(stream: &mut impl Read) -> (u16, Vec<u8>) {
    let (status, length) = read_status(stream);
    (status, read_body(stream, length))
}

#[track_caller]
pub fn get(stream: &mut (impl Read + Write), path: &str) -> (u16, Vec<u8>) {
    send(stream, &request(path, 0));
    read_answer(stream)
}

/// Asserts that `body` is the error envelope with this code, and that it names the flag to raise.
#[track_caller]
pub fn assert_envelope(body: &[u8], code: &str, flag: &str) {
    let text = String::from_utf8_lossy(body);
    let error = &serde_json::from_str::<Value>(&text).unwrap_or_else(|_| panic!("{text}"))["error"];
    assert_eq!(error["code"], code, "{error}");
    assert!(error["remediation"].as_str().unwrap().contains(&format!("`{flag}`")), "{error}");
}

/// Asserts that the next answer is a cap's 503, and that a clean end follows it.
#[track_caller]
pub fn assert_shed(stream: &mut impl Read, flag: &str) {
    let (status, body) = read_answer(stream);
    assert_eq!(status, 503);
    assert_envelope(&body, "not_ready", flag);
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[track_caller]
pub fn assert_refuses(mut stream: impl Read + Write, path: &str, flag: &str) {
    send(&mut stream, &request(path, 0));
    assert_shed(&mut stream, flag);
}

/// A connection to a forward that has been seen to work.
#[track_caller]
pub fn echoing(forward: SocketAddr) -> TcpStream {
    let stream = dial(forward);
    assert_echoes(&stream, b"hello");
    stream
}

/// The same, or `None` if it is reset.
#[track_caller]
pub fn try_echoing(forward: SocketAddr) -> Option<TcpStream> {
    let attempt = || -> io::Result<_> {
        let mut stream = TcpStream::connect(forward)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(b"?")?;
        stream.read_exact(&mut [0])?;
        Ok(stream)
    };
    attempt().inspect_err(|error| assert_eq!(error.kind(), ErrorKind::ConnectionReset)).ok()
}
