//! Streams that the agent opens.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use ringway_relay::loan::Filter;
use ringway_relay::{Admission, Notice, Ticket};
use ringway_tunnel::Target;

use crate::pair::{PATIENCE, Pair};

/// It has the port that it leads to.
struct Open(u16);

impl Filter for Open {}

/// Keeps all that the guest says until that ends, and cuts the connection at a `!`.
#[derive(Default)]
struct Hoarder {
    kept: Vec<u8>,
    last_words: Vec<u8>,
}

impl Filter for Hoarder {
    fn stream_run(&self) -> u64 {
        0
    }

    fn read_from_stream(&mut self, bytes: &[u8], _: &mut Vec<u8>) -> usize {
        self.kept.extend(bytes);
        self.last_words = if self.is_cut() { b"no".into() } else { Vec::new() };
        bytes.len()
    }

    fn release(&mut self, stream_has_ended: bool, output: &mut Vec<u8>) {
        if stream_has_ended {
            output.append(&mut self.kept);
        }
    }

    fn outgoing(&self) -> &[u8] {
        &self.last_words
    }

    fn consume_outgoing(&mut self, bytes: usize) {
        self.last_words.drain(..bytes);
    }

    fn is_cut(&self) -> bool {
        self.kept.contains(&b'!')
    }
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn accept(listener: &TcpListener) -> TcpStream {
    let socket = listener.accept().unwrap().0;
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// What it reads, and how that ends.
fn rest(mut socket: &TcpStream) -> (Vec<u8>, Option<ErrorKind>) {
    let mut bytes = Vec::new();
    let error = socket.read_to_end(&mut bytes).err().map(|error| error.kind());
    (bytes, error)
}

fn admitting(filter: fn(u16) -> Box<dyn Filter>) -> Pair {
    let mut pair = Pair::new();
    pair.ends.proxy.admit_by(move |target| match target {
        Target::Tcp(address) => Admission::Tcp(address, filter(address.port())),
        _ => Admission::Refuse(429),
    });
    pair
}

fn open() -> Pair {
    admitting(|port| Box::new(Open(port)))
}

impl Pair {
    fn ask(&mut self, authority: impl ToString) -> (Ticket, u16) {
        let asked = self.ends.agent.request(&mut self.reactor, &authority.to_string()).unwrap();
        self.until(|ends| !ends.notices.is_empty());
        match std::mem::take(&mut self.ends.notices)[..] {
            [Notice::Answer { ticket, status }] if ticket == asked => (ticket, status),
            ref other => panic!("{other:?}"),
        }
    }

    /// Gives the app's end.
    fn join(&mut self, ticket: Ticket) -> TcpStream {
        let (listener, address) = listen();
        let agents = TcpStream::connect(address).unwrap();
        agents.set_nonblocking(true).unwrap();
        self.ends.agent.join(&mut self.reactor, ticket, agents.into());
        accept(&listener)
    }

    /// The app's end and the server's.
    fn connect(&mut self, listener: &TcpListener) -> (TcpStream, TcpStream) {
        let (ticket, status) = self.ask(listener.local_addr().unwrap());
        assert_eq!(status, 200);
        (self.join(ticket), accept(listener))
    }

    fn wait_until_empty(&mut self) {
        self.until(|ends| (ends.agent.counters().open, ends.proxy.counters().outbound_open) == (0, 0));
        assert_eq!(self.ends.notices, []);
    }
}

#[test]
fn what_the_server_says_before_the_socket_comes_is_kept_and_its_fin_too() {
    let (mut pair, (listener, address)) = (open(), listen());
    let (ticket, status) = pair.ask(address);
    let mut server = accept(&listener);
    server.write_all(b"220 hello").unwrap();
    server.shutdown(Shutdown::Write).unwrap();
    pair.until(|ends| ends.agent.counters().buffered_bytes == 9);
    let mut app = pair.join(ticket);
    assert_eq!((status, pair.during(|| rest(&app))), (200, (b"220 hello".into(), None)));

    let bulk = Vec::from_iter((0..4_000_000_u32).map(|index| (index % 251) as u8));
    let heard = pair.during(|| {
        std::thread::scope(|scope| {
            let bulk = &bulk;
            scope.spawn(move || app.write_all(bulk).unwrap());
            rest(&server)
        })
    });
    assert!(heard == (bulk, None));
    pair.wait_until_empty();
    assert_eq!(pair.ends.proxy.counters().parsed_bytes, 0);
}

#[test]
fn each_refusal_is_one_answer_and_leaves_nothing() {
    let (mut pair, closed) = (open(), listen().1);
    assert_eq!(pair.ask(closed).1, 502);
    assert_eq!(pair.ask("localhost:1").1, 429);
    assert_eq!(pair.ask("example.test:80").1, 403);
    pair.wait_until_empty();
}

#[test]
fn an_abandoned_stream_resets_the_server_and_a_late_socket_is_reset() {
    let (mut pair, (listener, address)) = (open(), listen());
    let ((ticket, _), server) = (pair.ask(address), accept(&listener));
    pair.ends.agent.abandon(&mut pair.reactor, ticket);
    let app = pair.join(ticket);
    for socket in [app, server] {
        assert_eq!(pair.during(|| rest(&socket)).1, Some(ErrorKind::ConnectionReset));
    }
    pair.wait_until_empty();
}

#[test]
fn a_request_whose_session_is_lost_is_answered() {
    let mut pair = open();
    let ticket = pair.ends.agent.request(&mut pair.reactor, "localhost:1").unwrap();
    pair.ends.proxy.shut_down(&mut pair.reactor);
    pair.until(|ends| ends.notices.contains(&Notice::Down));
    assert_eq!(pair.ends.notices, [Notice::Answer { ticket, status: 502 }, Notice::Down]);
    assert_eq!(pair.ends.agent.request(&mut pair.reactor, "localhost:1"), None);
}

#[test]
fn a_cut_resets_both_ends_of_the_denied_and_spares_the_rest() {
    let (mut pair, denied, spared) = (open(), listen(), listen());
    let (cut, (mut app, server)) = (pair.connect(&denied.0), pair.connect(&spared.0));
    pair.ends
        .proxy
        .cut(&mut pair.reactor, |filter| filter.downcast_ref::<Open>().unwrap().0 == denied.1.port());
    for socket in [cut.0, cut.1] {
        assert_eq!(pair.during(|| rest(&socket)).1, Some(ErrorKind::ConnectionReset));
    }
    app.write_all(b"still").unwrap();
    drop(app);
    assert_eq!(pair.during(|| rest(&server)), (b"still".into(), None));
}

#[test]
fn a_filters_bytes_go_before_the_fin_and_its_last_words_before_the_reset() {
    let (mut pair, (listener, _)) = (admitting(|_| Box::<Hoarder>::default()), listen());
    let (mut app, server) = pair.connect(&listener);
    app.write_all(b"kept").unwrap();
    drop(app);
    assert_eq!(pair.during(move || rest(&server)), (b"kept".into(), None));

    let (mut app, server) = pair.connect(&listener);
    app.write_all(b"bad!").unwrap();
    let reset = Some(ErrorKind::ConnectionReset);
    assert_eq!(pair.during(|| [rest(&app), rest(&server)]), [(b"no".into(), reset), (Vec::new(), reset)]);
    pair.wait_until_empty();
}

#[test]
fn the_agent_rolls_over_with_no_failed_stream_and_keeps_its_control_stream() {
    let (mut pair, (listener, _)) = (open(), listen());
    pair.ends.agent.roll_over_after(3);
    let (mut oldest, oldest_server) = pair.connect(&listener);
    for _ in 0..60 {
        let (mut app, server) = pair.connect(&listener);
        app.write_all(b"x").unwrap();
        drop(app);
        assert_eq!(pair.during(move || rest(&server)), (b"x".into(), None));
    }
    assert!(pair.ends.agent.counters().roll_overs_total >= 15);
    oldest.write_all(b"y").unwrap();
    drop(oldest);
    assert_eq!(pair.during(move || rest(&oldest_server)), (b"y".into(), None));
    pair.wait_until_empty();
    assert!(!pair.ends.proxy.awaits_agent());
}
