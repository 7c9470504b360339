//! A relay's session against a peer that says whatever the test likes.

mod datagrams;
mod link;
mod outbound;
mod pair;

use std::net::TcpListener;

use ringway_relay::limits::{BATCH_FRAME_BYTES, DIALS_PER_TURN, MAX_AGENT_TUNNELS, MAX_SESSION_OUTPUT_BYTES};
use ringway_relay::loan::Filter;
use ringway_relay::{Admission, Notice, Reactor, Relay, RingSize, Role};
use ringway_tunnel::control::{AUTHORITY, Message, VERSION};
use ringway_tunnel::{Code, Connection, Event, StreamId};
use ringway_vsock::{Arrival, Channel};

use link::ScriptedLink;

const PROXY: Role = Role::Proxy { streams_per_tunnel: 1 << 29 };

struct Subject {
    relay: Relay<ScriptedLink>,
    reactor: Reactor,
}

/// The peer's end of one tunnel.
struct Peer {
    channel: Channel,
    connection: Connection<()>,
}

impl Subject {
    fn new(role: Role) -> Self {
        Self {
            relay: Relay::new(ScriptedLink::default(), role, 0),
            reactor: Reactor::new(RingSize::Small).unwrap(),
        }
    }

    /// A proxy with a session: the agent's control tunnel and stream, and the proxy's own tunnel.
    fn with_session() -> (Self, Peer, StreamId, Peer) {
        let mut proxy = Self::new(PROXY);
        let (control, stream, inbound) = proxy.say_hello();
        assert_eq!(proxy.notices(), [Notice::Up]);
        (proxy, control, stream, inbound)
    }

    fn say_hello(&mut self) -> (Peer, StreamId, Peer) {
        let mut control = self.dial();
        let stream = control.connection.open(AUTHORITY, ()).unwrap();
        control.connection.write(stream, &Message::Hello { version: VERSION + 1 }.encode());
        assert_eq!(self.exchange(&mut control), [200]);
        let mut inbound =
            Peer { channel: self.relay.link_mut().dialled.pop().unwrap(), connection: Connection::server() };
        self.exchange(&mut inbound);
        (control, stream, inbound)
    }

    fn dial(&mut self) -> Peer {
        Peer { channel: self.relay.link_mut().open(Arrival::Accepted), connection: Connection::client() }
    }

    fn tell(&mut self, arrival: Arrival, bytes: &[u8]) {
        self.relay.link_mut().arrivals.push_back((arrival, bytes.to_vec()));
        while self.relay.has_work() {
            self.relay.turn(&mut self.reactor);
        }
    }

    /// Sends what the peer has to say, and returns the statuses of the relay's answers.
    fn exchange(&mut self, peer: &mut Peer) -> Vec<u16> {
        self.tell(Arrival::Data(peer.channel), peer.connection.output());
        peer.connection.consume_output(peer.connection.output().len());
        let sent = self.relay.link_mut().sent.get_mut(&peer.channel).map(std::mem::take).unwrap_or_default();
        let (mut sent, mut statuses) = (&sent[..], Vec::new());
        while let Some(event) = peer.connection.read(&mut sent).unwrap() {
            match event {
                Event::Answer { status, .. } => statuses.push(status),
                Event::Data { bytes, .. } => sent = &sent[bytes..],
                _ => {}
            }
        }
        statuses
    }

    fn notices(&mut self) -> Vec<Notice> {
        std::iter::from_fn(|| self.relay.next_notice()).collect()
    }

    fn is_open(&self, peer: &Peer) -> bool {
        self.relay.link().sent.contains_key(&peer.channel)
    }
}

#[test]
fn the_proxy_dials_nothing_for_a_guest() {
    let (mut proxy, mut control, ..) = Subject::with_session();
    for authority in ["localhost:1", "127.0.0.1:1", AUTHORITY] {
        control.connection.open(authority, ()).unwrap();
        assert_eq!(proxy.exchange(&mut control), [403], "{authority}");
    }
    assert_eq!((proxy.notices(), proxy.relay.counters().opened_total), (Vec::new(), 0));
}

#[test]
fn the_agent_dials_only_loopback_ports() {
    let mut agent = Subject::new(Role::Agent);
    let mut inbound = agent.dial();
    for authority in ["127.0.0.2:1", "localhost:0", "localhost:65536", "localhost:", "localhost", AUTHORITY] {
        inbound.connection.open(authority, ()).unwrap();
        assert_eq!(agent.exchange(&mut inbound), [403], "{authority}");
    }
    assert_eq!(agent.relay.counters().opened_total, 0);
}

#[test]
fn the_newest_control_stream_wins() {
    let (mut proxy, mut control, _, mut inbound) = Subject::with_session();
    for _ in 0..3 {
        let (new_control, _, new_inbound) = proxy.say_hello();
        assert_eq!(proxy.notices(), [Notice::Down, Notice::Up]);
        assert!(!proxy.is_open(&control) && !proxy.is_open(&inbound));
        (control, inbound) = (new_control, new_inbound);
        assert!(proxy.is_open(&control) && proxy.is_open(&inbound));
    }
}

#[test]
fn each_loss_ends_the_session_and_leaves_room_for_the_next() {
    type Loss = fn(&mut Subject, &mut Peer, StreamId, &Peer);
    let losses: [Loss; 7] = [
        |_, control, stream, _| control.connection.end(stream),
        |_, control, stream, _| control.connection.reset(stream, Code::CANCEL),
        |_, control, stream, _| assert_eq!(control.connection.write(stream, b"{\n"), 2),
        |proxy, control, _, _| proxy.tell(Arrival::Closed(control.channel), &[]),
        |proxy, _, _, inbound| proxy.tell(Arrival::Ended(inbound.channel), &[]),
        |proxy, control, _, _| proxy.tell(Arrival::Data(control.channel), &[0xff; 9]),
        |proxy, _, _, inbound| proxy.tell(Arrival::Data(inbound.channel), &[0xff; 9]),
    ];
    let mut proxy = Subject::new(PROXY);
    for (number, loss) in losses.into_iter().enumerate() {
        let (mut control, stream, inbound) = proxy.say_hello();
        loss(&mut proxy, &mut control, stream, &inbound);
        proxy.exchange(&mut control);
        assert_eq!(proxy.notices(), [Notice::Up, Notice::Down], "loss {number}");
        assert!(proxy.relay.link().sent.is_empty());
    }
}

#[test]
fn nothing_is_believed_before_hello() {
    let mut proxy = Subject::new(PROXY);
    let mut control = proxy.dial();
    let stream = control.connection.open(AUTHORITY, ()).unwrap();
    control.connection.write(stream, &Message::Exit { code: 0 }.encode());
    proxy.exchange(&mut control);
    assert_eq!(proxy.notices(), [Notice::Down]);
    assert!(proxy.relay.take_complaint().unwrap().contains("not hello"));
}

#[test]
fn spare_tunnels_are_bounded_and_their_faults_spare_the_session() {
    let (mut proxy, control, _, inbound) = Subject::with_session();
    let spares: Vec<_> = (0..2 * MAX_AGENT_TUNNELS).map(|_| proxy.dial()).collect();
    proxy.tell(Arrival::Room, &[]);
    assert_eq!(spares.iter().filter(|spare| proxy.is_open(spare)).count(), MAX_AGENT_TUNNELS - 1);
    proxy.tell(Arrival::Data(spares[0].channel), &[0xff; 24]);
    assert!(!proxy.is_open(&spares[0]) && proxy.is_open(&control) && proxy.is_open(&inbound));
    assert_eq!(proxy.notices(), []);
}

#[test]
fn an_agent_that_reads_no_messages_is_soon_sent_no_more() {
    let (mut proxy, ..) = Subject::with_session();
    let sent = (0..100_000).take_while(|&id| {
        proxy.tell(Arrival::Room, &[]);
        proxy.relay.send(&Message::ScanPorts { id })
    });
    assert!((1000..10_000).contains(&sent.count()));
}

#[test]
fn a_flood_of_frames_takes_many_turns() {
    let (mut proxy, mut control, ..) = Subject::with_session();
    while control.connection.output().len() < BATCH_FRAME_BYTES {
        control.connection.ping([0; 8]);
    }
    let packet = (Arrival::Data(control.channel), control.connection.output().to_vec());
    proxy.relay.link_mut().arrivals.extend(vec![packet; 10]);
    proxy.relay.turn(&mut proxy.reactor);
    assert_eq!(proxy.relay.link().arrivals.len(), 9);
}

#[test]
fn a_packet_full_of_dials_takes_many_turns_and_keeps_its_order() {
    struct Open;
    impl Filter for Open {}

    let (mut proxy, mut control, stream, _) = Subject::with_session();
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = service.local_addr().unwrap();
    proxy.relay.admit_by(move |_| Admission::Tcp(address, Box::new(Open)));
    let mut packet = |dials: u64, code: i32| {
        for _ in 0..dials {
            let dial = control.connection.open(&address.to_string(), ()).unwrap();
            control.connection.reset(dial, Code::CANCEL);
        }
        control.connection.write(stream, &Message::Exit { code }.encode());
        let bytes = control.connection.output().to_vec();
        control.connection.consume_output(bytes.len());
        (Arrival::Data(control.channel), bytes)
    };
    proxy.relay.link_mut().arrivals.extend([packet(2 * DIALS_PER_TURN + 1, 1), packet(1, 2)]);
    let dials = [(); 3].map(|()| {
        assert!(proxy.relay.has_work());
        proxy.relay.turn(&mut proxy.reactor);
        proxy.relay.take_tally().dials
    });
    assert_eq!(dials, [DIALS_PER_TURN, DIALS_PER_TURN, 2]);
    assert_eq!(proxy.notices(), [1, 2].map(|code| Notice::Message(Message::Exit { code })));
}

#[test]
fn a_peer_that_reads_none_of_its_tunnels_loses_the_session() {
    let (mut proxy, ..) = Subject::with_session();
    for _ in 0..3 {
        let mut spare = proxy.dial();
        proxy.exchange(&mut spare);
        proxy.relay.link_mut().deaf.push(spare.channel);
        assert_eq!(proxy.notices(), []);
        while spare.connection.output().len() < MAX_SESSION_OUTPUT_BYTES * 2 / 5 {
            spare.connection.ping([0; 8]);
        }
        proxy.tell(Arrival::Data(spare.channel), spare.connection.output());
    }
    assert_eq!(proxy.notices(), [Notice::Down]);
}
