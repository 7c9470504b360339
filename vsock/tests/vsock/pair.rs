//! Two endpoints on random buffers, under random splits, stalls and closes. Each side works only when woken,
//! and claims again only after `Room`, so a lost wake-up shows as bytes that never arrive.

use proptest::prelude::*;
use proptest::sample::Index;
use ringway_vsock::limits::MAX_SPANS;
use ringway_vsock::packet::HEADER_BYTES;
use ringway_vsock::{Arrival, Channel, Cursor, Endpoint, Link, Need};

use crate::rings::{Layout, MemoryRings};
use crate::{GUEST, HOST, seeded};

/// As the relay needs: a frame header and a byte.
const LEAST_BYTES: usize = 10;

/// One side's record of a connection.
#[derive(Default)]
struct Flow {
    outgoing: Vec<u8>,
    sent_bytes: usize,
    /// What to do once `outgoing` has left.
    wants_end: bool,
    wants_close: bool,
    received: Vec<u8>,
    open: bool,
    ended: bool,
    closed_by_us: bool,
    closed_by_peer: bool,
    waits_for_room: bool,
}

struct Side {
    endpoint: Endpoint<MemoryRings>,
    /// In the order made, so the nth that one side dials is the nth that the other accepts.
    dialled: Vec<(Channel, Flow)>,
    accepted: Vec<(Channel, Flow)>,
    asleep: bool,
}

/// The shape of one turn of a side's loop.
#[derive(Clone, Debug)]
struct Turn {
    most_arrivals: usize,
    /// For each claim of a loan, its size and how much of that is filled at most.
    claims: Vec<(usize, usize)>,
}

impl Side {
    fn flows(&mut self) -> impl Iterator<Item = &mut (Channel, Flow)> {
        self.dialled.iter_mut().chain(&mut self.accepted)
    }

    fn flow(&mut self, channel: Channel) -> &mut Flow {
        let (_, flow) = self.flows().find(|(each, _)| *each == channel).expect("a known channel");
        assert!(!flow.closed_by_us && !flow.closed_by_peer, "an arrival after the close");
        flow
    }

    fn turn(&mut self, turn: &Turn) {
        self.asleep &= !self.endpoint.rings_mut().take_signal();
        if self.asleep {
            return;
        }
        self.endpoint.disarm();
        self.receive(turn.most_arrivals);
        let mut busy = false;
        for (channel, flow) in self.dialled.iter_mut().chain(&mut self.accepted) {
            busy |= send(&mut self.endpoint, *channel, flow, &turn.claims);
        }
        self.endpoint.publish(&mut |_| {});
        assert!(!self.endpoint.rings().holds_buffers(), "a buffer is held between loans");
        self.endpoint.arm();
        self.asleep = !busy && !self.endpoint.has_arrival();
    }

    fn receive(&mut self, most_arrivals: usize) {
        let mut spans = Vec::new();
        for _ in 0..most_arrivals {
            match self.endpoint.receive(&mut spans) {
                None => break,
                Some(Arrival::Accepted(channel)) => {
                    self.accepted.push((channel, Flow { open: true, ..Flow::default() }))
                }
                Some(Arrival::Connected(channel)) => self.flow(channel).open = true,
                Some(Arrival::Data(channel)) => {
                    let flow = self.flow(channel);
                    assert!(flow.open && !flow.ended);
                    Cursor::new(&spans).append_to(usize::MAX, &mut flow.received);
                }
                Some(Arrival::Ended(channel)) => {
                    assert!(!std::mem::replace(&mut self.flow(channel).ended, true))
                }
                Some(Arrival::Closed(channel)) => self.flow(channel).closed_by_peer = true,
                Some(Arrival::Room) => self.flows().for_each(|(_, flow)| flow.waits_for_room = false),
            }
        }
        self.endpoint.release();
    }
}

/// Makes one loan, or ends the flow. Says whether there is more to do without being woken.
fn send(
    endpoint: &mut Endpoint<MemoryRings>,
    channel: Channel,
    flow: &mut Flow,
    claims: &[(usize, usize)],
) -> bool {
    if !flow.open || flow.closed_by_us || flow.closed_by_peer {
        return false;
    }
    if flow.sent_bytes == flow.outgoing.len() {
        if flow.wants_close {
            endpoint.close(channel);
            flow.closed_by_us = true;
        } else if flow.wants_end {
            endpoint.end(channel);
        }
        return false;
    }
    if flow.waits_for_room {
        return false;
    }
    let mut used = Vec::new();
    for &(size, fill) in claims {
        let (need, mut spans) = (Need { least: LEAST_BYTES, enough: size, most: 2 * size }, Vec::new());
        let room = endpoint.claim(channel, need, &mut spans);
        assert_eq!(room, Cursor::new(&spans).remaining());
        if room == 0 {
            flow.waits_for_room = true;
            break;
        }
        assert!((need.least..=need.most).contains(&room) && spans.len() <= MAX_SPANS);
        let bytes = room.min(fill).min(flow.outgoing.len() - flow.sent_bytes);
        Cursor::new(&spans).copy_from(&flow.outgoing[flow.sent_bytes..][..bytes]);
        flow.sent_bytes += bytes;
        used.push(bytes);
    }
    endpoint.commit(channel, &used);
    true
}

#[derive(Clone, Debug)]
enum Step {
    Dial,
    Send(Index, usize),
    End(Index),
    Close(Index),
    /// A side that gets no turn for a while is stalled.
    Turn(Turn),
}

fn step() -> impl Strategy<Value = Step> {
    let size = |least| prop_oneof![least..40usize, 40..5000usize, 5000..100_000usize];
    let turn = (
        1..20usize,
        prop::collection::vec((size(LEAST_BYTES), prop_oneof![Just(0), size(1), size(1)]), 1..4),
    );
    prop_oneof![
        2 => Just(Step::Dial),
        8 => (any::<Index>(), size(1)).prop_map(|(flow, bytes)| Step::Send(flow, bytes)),
        1 => any::<Index>().prop_map(Step::End),
        1 => any::<Index>().prop_map(Step::Close),
        24 => turn.prop_map(|(most_arrivals, claims)| Step::Turn(Turn { most_arrivals, claims })),
    ]
}

/// Buffers whose spans split the header and the payload anywhere. One at least is of use.
fn buffers() -> impl Strategy<Value = Vec<Layout>> {
    let span = prop_oneof![4 => 0..50usize, 2 => 50..5000usize, 1 => 60_000..80_000usize];
    let layout = prop::collection::vec(span, 1..6).prop_map(|mut layout| {
        layout.push(HEADER_BYTES.saturating_sub(layout.iter().sum()));
        layout
    });
    prop::collection::vec(layout, 0..12)
        .prop_map(|layouts| [layouts, vec![vec![HEADER_BYTES + 1000]]].concat())
}

fn take(side: &mut Side, step: Step, serial: usize) {
    let count = side.flows().count();
    side.asleep &= matches!(step, Step::Turn(_));
    match step {
        Step::Turn(turn) => side.turn(&turn),
        Step::Dial => side.dialled.push((side.endpoint.connect().unwrap(), Flow::default())),
        _ if count == 0 => {}
        Step::Send(index, bytes) => {
            let (_, flow) = side.flows().nth(index.index(count)).unwrap();
            if !flow.wants_end && !flow.wants_close {
                flow.outgoing.extend((serial..).take(bytes).map(|place| (place % 251) as u8));
            }
        }
        Step::End(index) => side.flows().nth(index.index(count)).unwrap().1.wants_end = true,
        Step::Close(index) => side.flows().nth(index.index(count)).unwrap().1.wants_close = true,
    }
}

fn settle(sides: &mut [Side; 2]) {
    let turn = Turn { most_arrivals: 1000, claims: vec![(50_000, usize::MAX)] };
    for _ in 0..200_000 {
        sides.iter_mut().for_each(|side| side.turn(&turn));
        sides.iter_mut().for_each(|side| side.asleep &= !side.endpoint.rings_mut().take_signal());
        if sides.iter().all(|side| side.asleep) {
            return;
        }
    }
    panic!("the sides never sleep");
}

fn check_direction(sender: &Flow, reader: &Flow) {
    assert!(sender.outgoing.starts_with(&reader.received), "wrong bytes arrived");
    if !reader.closed_by_us {
        assert_eq!(reader.received.len(), sender.outgoing.len(), "bytes are missing");
        assert_eq!(reader.closed_by_peer, sender.wants_close);
        assert!(reader.closed_by_peer || reader.ended == sender.wants_end);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn bytes_arrive_whole_and_connections_are_forgotten(
        layouts in [buffers(), buffers()],
        credits in prop::array::uniform2(prop_oneof![200..3000u32, Just(256 << 10), Just(u32::MAX)]),
        steps in prop::collection::vec((0..2usize, step()), 0..300),
    ) {
        let [host, guest] = MemoryRings::pair([&layouts[0], &layouts[1]]);
        let mut sides = [(host, HOST, GUEST, credits[0]), (guest, GUEST, HOST, credits[1])].map(
            |(mut rings, local, peer, credit)| {
                rings.most_buf_alloc = credit;
                let endpoint = Endpoint::new(rings, local, peer);
                Side { endpoint, dialled: Vec::new(), accepted: Vec::new(), asleep: false }
            },
        );
        for (serial, (side, step)) in steps.into_iter().enumerate() {
            take(&mut sides[side], step, serial);
        }
        settle(&mut sides);
        for (dialler, listener) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
            prop_assert_eq!(dialler.dialled.len(), listener.accepted.len());
            for ((_, one), (_, other)) in dialler.dialled.iter().zip(&listener.accepted) {
                check_direction(one, other);
                check_direction(other, one);
            }
        }

        sides[0].flows().for_each(|(_, flow)| flow.wants_close = true);
        sides[0].asleep = false;
        settle(&mut sides);
        prop_assert_eq!(sides.map(|side| side.endpoint.connection_count()), [0, 0]);
    }
}
