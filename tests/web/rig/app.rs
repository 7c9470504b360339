//! The apps that a test can put behind a route.

use std::net::{Shutdown, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{Domain, SockRef, Socket, Type};

use super::{Message, Route, Wire, ok};
use crate::support::PATIENCE;

pub const NAMED_PORT: u16 = 8000;

/// A Python script that answers `<$NAME> <number of the connection>`, and echoes after an upgrade.
pub const NAMED_APP: &str = r"
import contextlib, itertools, os, socket, threading
def serve(connection, number):
    body = b'%s %d' % (os.environb[b'NAME'], number)
    with contextlib.suppress(OSError), connection, connection.makefile('rb') as stream:
        while line := stream.readline():
            if line.startswith(b'Upgrade:'):
                while stream.readline().strip():
                    pass
                connection.sendall(b'HTTP/1.1 101 Go\r\nConnection: Upgrade\r\n' + line + b'\r\n')
                while data := stream.read1():
                    connection.sendall(data)
            elif line == b'\r\n':
                connection.sendall(b'HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s' % (len(body), body))
listener = socket.create_server(('127.0.0.1', 8000))
for number in itertools.count():
    threading.Thread(target=serve, args=(listener.accept()[0], number), daemon=True).start()
";

/// A listener whose connections the test drives by hand.
pub struct App {
    pub port: u16,
    listener: TcpListener,
}

impl App {
    pub fn new() -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub fn on(listener: TcpListener) -> Self {
        SockRef::from(&listener).listen(1024).unwrap();
        Self { port: listener.local_addr().unwrap().port(), listener }
    }

    #[track_caller]
    pub fn accept(&self) -> Wire {
        assert!(self.has_caller_within(PATIENCE.as_secs()), "no connection reached the app");
        Wire::new(self.listener.accept().unwrap().0)
    }

    pub fn has_caller(&self) -> bool {
        self.has_caller_within(0)
    }

    fn has_caller_within(&self, seconds: u64) -> bool {
        let limit = Timespec { tv_sec: seconds as i64, tv_nsec: 0 };
        let wait = || poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], Some(&limit));
        rustix::io::retry_on_intr(wait).unwrap() > 0
    }

    /// Sends `request` on a new connection. Returns the client's end, the app's, and the head that came.
    #[track_caller]
    pub fn open(&self, route: &Route, request: impl AsRef<[u8]>) -> (Wire, Wire, Message) {
        let mut client = route.dial();
        client.send(request);
        let mut served = self.accept();
        let head = served.head();
        (client, served, head)
    }

    /// Answers the next request, on a new connection, with `answer`. Returns the request.
    #[track_caller]
    pub fn answer(&self, answer: impl AsRef<[u8]>) -> (Wire, Message) {
        let mut served = self.accept();
        let request = served.message();
        served.send(answer);
        (served, request)
    }

    /// What the client gets when the app answers with this status and these fields.
    #[track_caller]
    pub fn relayed(&self, route: &Route, status: &str, fields: &[&str]) -> Message {
        let (mut client, mut served, _) = self.open(route, route.get("/", &[]));
        let fields = String::from_iter(fields.iter().map(|field| format!("{field}\r\n")));
        served.send(format!("HTTP/1.1 {status}\r\n{fields}Content-Length: 0\r\nConnection: close\r\n\r\n"));
        client.message()
    }
}

/// Accepts until it is dropped.
pub struct Server {
    pub port: u16,
    listener: TcpListener,
}

impl Server {
    /// Gives each connection a thread.
    pub fn threaded(serve: impl Fn(Wire) + Send + Sync + 'static) -> Self {
        let serve = Arc::new(serve);
        Self::single_threaded(move |wire| {
            let serve = serve.clone();
            std::thread::spawn(move || serve(wire));
        })
    }

    /// Accepts the next connection only when `serve` has returned.
    pub fn single_threaded(mut serve: impl FnMut(Wire) + Send + 'static) -> Self {
        let App { port, listener } = App::new();
        let accepting = listener.try_clone().unwrap();
        std::thread::spawn(move || {
            accepting.incoming().map_while(Result::ok).map(Wire::new).for_each(&mut serve)
        });
        Self { port, listener }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

/// A keep-alive server that answers each request with a copy: see [`Message::mirrored`].
pub struct Mirror {
    pub port: u16,
    requests: Arc<Mutex<Vec<Message>>>,
    _server: Server,
}

impl Mirror {
    pub fn new() -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let noted = requests.clone();
        let server = Server::threaded(move |mut wire| {
            while let Ok(request) = wire.try_message() {
                let head = format!("{}\r\n{}\r\n\r\n", request.line, request.fields.join("\r\n"));
                let copy =
                    Vec::from_iter(head.chars().map(|letter| letter as u8).chain(request.body.clone()));
                noted.lock().unwrap().push(request);
                wire.offer(ok(copy));
            }
        });
        Self { port: server.port, requests, _server: server }
    }

    /// The whole requests that have come since the last call.
    pub fn take_requests(&self) -> Vec<Message> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }

    #[track_caller]
    pub fn assert_saw(&self, targets: &[&str]) {
        assert_eq!(Vec::from_iter(self.take_requests().iter().map(Message::target)), targets);
    }
}

/// A port on which nothing listens, held so that nothing else can.
pub struct Vacancy {
    pub port: u16,
    socket: Socket,
}

impl Vacancy {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { port: socket.local_addr().unwrap().as_socket().unwrap().port(), socket }
    }

    pub fn fill(self) -> App {
        App::on(self.socket.into())
    }
}
