//! A sandbox that hands the test the sockets which it dials, so that the test plays both ends.

use std::io::{self, ErrorKind, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg, sockopt};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Answer, Daemon, PATIENCE, Sandbox, accept, cannot_run, eventually, python, wait_for};

/// Dials each `host port` that it is sent, and answers with the socket or with the error's number.
const DIALLER: &str = "
import socket
orders = socket.socket(socket.AF_UNIX)
orders.connect('orders')
for line in orders.makefile():
    try:
        with socket.create_connection(tuple(line.split())) as connection:
            socket.send_fds(orders, [bytes(1)], [connection.fileno()])
    except OSError as error:
        orders.send(bytes([error.errno % 256]))
";

pub struct Guest {
    pub sandbox: Sandbox,
    orders: UnixStream,
    _workdir: TempDir,
}

impl Guest {
    pub fn start(daemon: &Daemon, mut fields: Value) -> Self {
        let workdir = TempDir::new().unwrap();
        let listener = UnixListener::bind(workdir.path().join("orders")).unwrap();
        listener.set_nonblocking(true).unwrap();
        (fields["command"], fields["workdir"]) = (json!(python(DIALLER)), json!(workdir.path()));
        let sandbox = daemon.create(fields);
        let (orders, _) = wait_for("the guest takes orders", || listener.accept().ok());
        orders.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { sandbox, orders, _workdir: workdir }
    }

    /// A connection that was made in the guest, and on which a stall fails the test.
    pub fn dial(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        (&self.orders).write_all(format!("{host} {port}\n").as_bytes()).unwrap();
        let (mut errno, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&self.orders, &mut [IoSliceMut::new(&mut errno)], &mut control, RecvFlags::CMSG_CLOEXEC)
            .unwrap();
        let Some(RecvAncillaryMessage::ScmRights(mut sockets)) = control.drain().next() else {
            return Err(io::Error::from_raw_os_error(errno[0].into()));
        };
        let stream = TcpStream::from(sockets.next().unwrap());
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    #[track_caller]
    pub fn assert_is_refused(&self, port: u16) {
        let outcome = self.dial("127.0.0.1", port).map(drop).map_err(|error| error.kind());
        assert_eq!(outcome, Err(ErrorKind::ConnectionRefused));
    }
}

/// A daemon, a service on the host, and a guest that has been granted its port.
pub struct Rig {
    pub daemon: Daemon,
    pub guest: Guest,
    pub service: TcpListener,
    pub port: u16,
}

impl Rig {
    pub fn start() -> Self {
        Self::with(listen(), false)
    }

    pub fn with(service: TcpListener, identity_headers: bool) -> Self {
        let (daemon, port) = (Daemon::start(), service.local_addr().unwrap().port());
        let guest =
            Guest::start(&daemon, json!({ "host_ports": [port], "identity_headers": identity_headers }));
        Self { daemon, guest, service, port }
    }

    /// The guest's end and the service's.
    #[track_caller]
    pub fn connect(&self) -> (TcpStream, TcpStream) {
        self.connect_to("127.0.0.1")
    }

    #[track_caller]
    pub fn connect_to(&self, host: &str) -> (TcpStream, TcpStream) {
        (self.guest.dial(host, self.port).unwrap(), accept(&self.service))
    }

    pub fn grant(&self, port: u16) -> Answer {
        self.daemon.api.post(&format!("{}/host-ports", self.guest.sandbox.path), json!({ "port": port }))
    }

    pub fn revoke(&self, port: u16) -> Answer {
        self.daemon.api.delete(&format!("{}/host-ports/{port}", self.guest.sandbox.path))
    }

    #[track_caller]
    pub fn wait_for_open(&self, connections: u64) {
        let open = || self.daemon.metric("ringway_outbound_connections_open");
        eventually(&format!("{connections} connections are open"), || open() == connections);
    }
}

/// Raises this process's limit to what thousands of connections need. If it cannot, the caller returns.
#[track_caller]
pub fn has_many_descriptors() -> bool {
    let most = getrlimit(Resource::Nofile).maximum;
    if most.is_some_and(|most| most < 12_000) {
        cannot_run("the hard limit on descriptors is under 12,000");
        return false;
    }
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    true
}

pub fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

/// Sends `sent` at one end, and expects `expected` at the other.
#[track_caller]
pub fn assert_becomes(mut from: &TcpStream, sent: &str, mut to: &TcpStream, expected: &str) {
    from.write_all(sent.as_bytes()).unwrap();
    let mut got = vec![0; expected.len()];
    to.read_exact(&mut got).unwrap_or_else(|error| panic!("{error}: waiting for {expected:?}"));
    assert_eq!(String::from_utf8_lossy(&got), expected);
}

#[track_caller]
pub fn assert_passes(from: &TcpStream, text: &str, to: &TcpStream) {
    assert_becomes(from, text, to, text);
}

/// All that is left to read, and whether a reset ends it.
#[track_caller]
pub fn rest(mut stream: &TcpStream) -> (String, bool) {
    let mut bytes = Vec::new();
    let error = stream.read_to_end(&mut bytes).err().map(|error| error.kind());
    assert!(matches!(error, None | Some(ErrorKind::ConnectionReset)), "{error:?}");
    (String::from_utf8_lossy(&bytes).into_owned(), error.is_some())
}

pub fn reset(stream: TcpStream) {
    sockopt::set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
}
