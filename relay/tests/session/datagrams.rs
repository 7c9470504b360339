//! UDP sessions, from the proxy's side to an app's socket.

use std::cell::RefCell;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Instant;

use ringway_relay::limits::{FLOW_IDLE_SECONDS, MAX_FLOW_BACKLOG_BYTES, MAX_FLOWS};
use ringway_relay::{Admission, Flow, Outlet, Role};
use ringway_tunnel::Target;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Subject;
use crate::pair::Pair;

/// A datagram, or a refusal.
type Reply = Result<Vec<u8>, u16>;

#[derive(Clone, Default)]
struct Heard(Rc<RefCell<Vec<Reply>>>);

impl Outlet for Heard {
    fn send(&mut self, datagram: &[u8]) {
        self.0.borrow_mut().push(Ok(datagram.into()));
    }

    fn refuse(&mut self, status: u16) {
        self.0.borrow_mut().push(Err(status));
    }
}

fn flow(client: usize) -> Flow {
    Flow { from: ([127, 0, 0, 1], client as u16).into(), to: ([127, 0, 0, 1], 1).into() }
}

struct Rig {
    pair: Pair,
    app: UdpSocket,
    heard: Heard,
}

impl Rig {
    fn new(address: &str) -> Self {
        let app = UdpSocket::bind(address).unwrap();
        app.set_nonblocking(true).unwrap();
        Self { pair: Pair::new(), app, heard: Heard::default() }
    }

    fn send(&mut self, client: usize, datagram: &[u8]) {
        let target = Target::LoopbackUdp(self.app.local_addr().unwrap().port());
        self.pair.ends.proxy.send_datagram(flow(client), target, datagram, || Box::new(self.heard.clone()));
    }

    /// Has the app echo its next datagram, and says where that came from.
    fn echo(&mut self) -> (SocketAddr, Vec<u8>) {
        let (mut buffer, mut source) = (vec![0; 1 << 16], None);
        self.pair.until(|_| {
            if let Ok((bytes, from)) = self.app.recv_from(&mut buffer) {
                self.app.send_to(&buffer[..bytes], *source.insert(from)).unwrap();
            }
            !self.heard.0.borrow().is_empty()
        });
        (source.unwrap(), self.heard.0.take().remove(0).unwrap())
    }

    fn source_of(&mut self, client: usize) -> SocketAddr {
        self.send(client, b"who");
        self.echo().0
    }

    fn wait_for_flows(&mut self, count: usize) {
        self.pair
            .until(|ends| [&ends.proxy, &ends.agent].iter().all(|it| it.counters().flows == count as u64));
    }
}

#[test]
fn the_first_datagram_and_the_largest_arrive_whole_on_either_loopback() {
    for (address, largest) in [("127.0.0.1:0", 65_507), ("[::1]:0", 65_527)] {
        let mut rig = Rig::new(address);
        for size in [1, 0, 1472, 1473, largest, largest, largest, largest, largest, 0] {
            let datagram = Vec::from_iter((0..size).map(|index| (index % 253) as u8));
            rig.send(1, &datagram);
            assert!(rig.echo().1 == datagram, "{size} bytes to {address}");
        }
        rig.send(2, &vec![7; largest]);
        assert_eq!(rig.echo().1.len(), largest);
    }
}

#[test]
fn a_session_keeps_its_source_until_it_is_idle_and_then_comes_back() {
    let mut rig = Rig::new("127.0.0.1:0");
    let (busy, idle) = (rig.source_of(1), rig.source_of(2));
    assert_ne!(busy, idle);
    for _ in 0..3 {
        for _ in 0..=FLOW_IDLE_SECONDS {
            rig.pair.ends.proxy.sweep(Instant::now());
            assert_eq!(rig.source_of(1), busy);
        }
        rig.wait_for_flows(1);
        assert_ne!(rig.source_of(2), busy);
    }
    rig.pair.ends.proxy.end_flows_to(flow(1).to);
    rig.wait_for_flows(0);
    assert!(!rig.pair.ends.proxy.wants_sweep());
}

#[test]
fn a_crowd_takes_the_places_of_the_least_recently_used() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let mut rig = Rig::new("127.0.0.1:0");
    let regular = rig.source_of(0);
    for client in 1..MAX_FLOWS + 200 {
        rig.source_of(client);
        if client % 100 == 0 {
            assert_eq!(rig.source_of(0), regular);
        }
    }
    rig.wait_for_flows(MAX_FLOWS);
    rig.source_of(1);
}

#[test]
fn a_port_where_nothing_listens_is_refused_and_works_once_something_does() {
    let mut rig = Rig::new("127.0.0.1:0");
    let address = rig.app.local_addr().unwrap();
    // A connected socket keeps the port, and takes nothing from others.
    rig.app.connect(address).unwrap();
    rig.send(1, b"anyone?");
    rig.pair.until(|_| !rig.heard.0.borrow().is_empty());
    assert_eq!(rig.heard.0.take(), [Err(502)]);
    rig.wait_for_flows(0);
    rig.app = UdpSocket::bind(format!("[::1]:{}", address.port())).unwrap();
    rig.app.set_nonblocking(true).unwrap();
    assert!(rig.source_of(1).is_ipv6());
}

#[test]
fn an_app_that_never_answers_misses_nothing_once_it_is_back() {
    let mut rig = Rig::new("127.0.0.1:0");
    let address = rig.app.local_addr().unwrap();
    for round in 1..=3 {
        rig.send(1, b"up");
        rig.pair.until(|ends| {
            assert_eq!(ends.agent.counters().dropped_datagrams_total, 0);
            ends.agent.counters().datagrams_total == 2 * round - 1
        });
        assert_eq!(rig.app.recv(&mut [0; 8]).expect("it has arrived"), 2);
        // A connected socket keeps the port, and takes nothing from others.
        rig.app.connect(address).unwrap();
        rig.send(1, b"down");
        rig.pair.until(|ends| ends.agent.counters().datagrams_total == 2 * round);
        // For the agent to hear of the refusal.
        (0..10).for_each(|_| rig.pair.until(|_| true));
        drop(rig.app);
        rig.app = UdpSocket::bind(address).unwrap();
        rig.app.set_nonblocking(true).unwrap();
    }
}

#[test]
fn a_guard_keeps_datagrams_from_a_socket() {
    let mut rig = Rig::new("127.0.0.1:0");
    rig.pair.ends.agent.guard_datagram_dials(|_| false);
    rig.send(1, b"secret");
    rig.pair.until(|_| !rig.heard.0.borrow().is_empty());
    assert_eq!(rig.heard.0.take(), [Err(502)]);
    assert!(rig.app.recv(&mut [0; 8]).is_err());
}

#[test]
fn a_peer_that_reads_nothing_costs_bounded_memory_and_whole_datagrams() {
    let mut rig = Rig::new("127.0.0.1:0");
    rig.pair.ends.is_paused = true;
    for _ in 0..100 {
        rig.send(1, &[9; 60_000]);
        rig.pair.until(|_| true);
    }
    let counters = rig.pair.ends.proxy.counters();
    assert_eq!(counters.datagrams_total + counters.dropped_datagrams_total, 100);
    assert!(counters.datagrams_total as usize <= MAX_FLOW_BACKLOG_BYTES / 60_000 + 3, "{counters:?}");
    rig.pair.ends.is_paused = false;
    rig.pair.until(|ends| ends.agent.counters().datagrams_total == counters.datagrams_total);
    assert!(rig.echo().1 == [9; 60_000]);
}

#[test]
fn an_outbound_flow_is_admitted_answered_and_cut() {
    let mut rig = Rig::new("127.0.0.1:0");
    let (allowed, heard) = (rig.app.local_addr().unwrap(), rig.heard.clone());
    rig.pair.ends.proxy.admit_by(move |target| match target {
        Target::Udp(address) if address == allowed => Admission::Udp(address, Box::new(address)),
        _ => Admission::Refuse(403),
    });
    let agent = &mut rig.pair.ends.agent;
    agent.send_datagram(flow(1), Target::Udp(allowed), b"out", || Box::new(heard.clone()));
    assert_eq!(rig.echo().1, b"out");

    rig.pair.ends.agent.send_datagram(flow(2), Target::Udp(flow(2).to), b"out", || Box::new(heard.clone()));
    rig.pair.until(|_| !heard.0.borrow().is_empty());
    rig.pair.ends.proxy.cut(&mut rig.pair.reactor, |permit| permit.downcast_ref() == Some(&allowed));
    rig.wait_for_flows(0);
    assert_eq!(heard.0.take(), [Err(403), Err(502)]);
}

#[test]
fn a_malformed_capsule_or_a_session_too_many_costs_that_stream_alone() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let (app, mut agent) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Subject::new(Role::Agent));
    let (authority, mut peer) =
        (Target::LoopbackUdp(app.local_addr().unwrap().port()).to_string(), agent.dial());
    let streams = Vec::from_iter((0..=MAX_FLOWS).map(|_| peer.connection.open(&authority, ()).unwrap()));
    assert_eq!(agent.exchange(&mut peer), [vec![200; MAX_FLOWS], vec![429]].concat());
    peer.connection.write(streams[0], b"\x00\x00");
    peer.connection.write(streams[1], b"\x00\x03\x00ok");
    agent.exchange(&mut peer);
    assert_eq!((agent.relay.counters().flows as usize, app.recv(&mut [0; 8]).unwrap()), (MAX_FLOWS - 1, 2));
}
