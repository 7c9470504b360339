//! Two of our ends joined in memory, under random splits, stalls and closes.

use proptest::prelude::*;
use proptest::sample::Index;
use ringway_tunnel::frame::HEADER_BYTES;
use ringway_tunnel::limits::MAX_FRAME_BYTES;
use ringway_tunnel::{Budget, Code, Connection, Event, OpenError};

use crate::end::End;
use crate::{noise, seeded};

const CLIENT: usize = 0;
const SERVER: usize = 1;

#[derive(Clone, Debug)]
enum Step {
    Open { status: u16 },
    OnStream { side: usize, stream: Index, action: Action },
    Pump { side: usize, frame_bytes: usize },
    Deliver { side: usize, bytes: usize },
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Send(usize),
    Close,
    Reset,
    Stall,
    Resume,
}

fn step() -> impl Strategy<Value = Step> {
    let action = prop_oneof![
        8 => prop_oneof![0..100usize, 0..300_000usize].prop_map(Action::Send),
        2 => Just(Action::Close),
        1 => Just(Action::Reset),
        3 => Just(Action::Stall),
        1 => Just(Action::Resume),
    ];
    let size = || prop_oneof![1..20usize, 20..5000usize, 5000..400_000usize];
    prop_oneof![
        1 => prop_oneof![5 => Just(200), 1 => Just(502)].prop_map(|status| Step::Open { status }),
        6 => (0..2usize, any::<Index>(), action)
            .prop_map(|(side, stream, action)| Step::OnStream { side, stream, action }),
        4 => (0..2usize, size()).prop_map(|(side, frame_bytes)| Step::Pump { side, frame_bytes }),
        8 => (0..2usize, size()).prop_map(|(side, bytes)| Step::Deliver { side, bytes }),
    ]
}

/// Streams reach the server in the order opened, so each has the same tag at both ends.
struct Pair([End; 2]);

impl Pair {
    fn new() -> Self {
        Self([End::new(Connection::client()), End::new(Connection::server())])
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Open { status } => _ = self.0[CLIENT].open(status),
            Step::OnStream { side, .. } if self.0[side].flows.is_empty() => {}
            Step::OnStream { side, stream, action } => {
                self.act(side, stream.index(self.0[side].flows.len()), action)
            }
            Step::Pump { side, frame_bytes } => self.0[side].pump(frame_bytes),
            Step::Deliver { side, bytes } => self.deliver(side, bytes),
        }
    }

    fn act(&mut self, side: usize, tag: usize, action: Action) {
        let flow = &mut self.0[side].flows[tag];
        match action {
            Action::Send(_) if flow.closing => {}
            Action::Send(bytes) => flow.outgoing.extend(noise(flow.outgoing.len() + 2 * tag + side, bytes)),
            Action::Close => flow.closing = true,
            Action::Reset => self.0[side].reset(tag, Code::CONNECT_ERROR),
            Action::Stall => flow.stalled = true,
            Action::Resume => (flow.stalled, flow.unread_bytes) = (false, 0),
        }
    }

    fn deliver(&mut self, side: usize, bytes: usize) {
        let wire = &mut self.0[side].wire;
        let bytes: Vec<u8> = wire.drain(..bytes.min(wire.len())).collect();
        if !bytes.is_empty() {
            self.0[1 - side].feed(&bytes).expect("our own end keeps the rules");
        }
    }

    fn settle(&mut self) {
        for _ in 0..10_000 {
            self.0.iter_mut().for_each(|end| end.pump(usize::MAX));
            if self.0.iter().all(|end| end.wire.is_empty() && !end.connection.has_event()) {
                return;
            }
            self.deliver(CLIENT, usize::MAX);
            self.deliver(SERVER, usize::MAX);
        }
        panic!("the ends never fall silent");
    }

    /// Checks a settled pair. `reset_by_test` tells for each stream whether a reset was asked for.
    fn check(&self, reset_by_test: &[bool]) {
        for (tag, &reset_by_test) in reset_by_test.iter().enumerate() {
            for side in [CLIENT, SERVER] {
                let (sender, reader) = (&self.0[side].flows[tag], &self.0[1 - side].flows[tag]);
                assert!(sender.outgoing.starts_with(&reader.received), "stream {tag} has wrong bytes");
                assert!(reader.unread_bytes <= reader.window.size(), "stream {tag} overran its window");
                assert!(reader.reset.is_none() || reset_by_test, "stream {tag} failed by itself");
                if reader.ended {
                    assert!(sender.closing && reader.received == sender.outgoing, "stream {tag} ended early");
                }
                if !reset_by_test {
                    assert_eq!(reader.status, sender.status);
                }
                if sender.is_sound() && reader.is_sound() && !reader.stalled {
                    assert_eq!(reader.received.len(), sender.outgoing.len(), "stream {tag} is held up");
                    assert_eq!(reader.ended, sender.closing);
                }
            }
        }
    }

    fn close_everything(&mut self) {
        for flow in self.0.iter_mut().flat_map(|end| &mut end.flows) {
            (flow.closing, flow.stalled, flow.unread_bytes) = (true, false, 0);
        }
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn streams_are_whole_independent_and_forgotten(steps in prop::collection::vec(step(), 0..300)) {
        let mut pair = Pair::new();
        steps.into_iter().for_each(|step| pair.take(step));
        pair.settle();
        let was_reset = |tag: usize| pair.0.iter().any(|end| end.flows[tag].reset == Some(Code::CONNECT_ERROR));
        let reset_by_test: Vec<bool> = (0..pair.0[CLIENT].flows.len()).map(was_reset).collect();
        pair.check(&reset_by_test);

        pair.close_everything();
        pair.settle();
        pair.check(&reset_by_test);
        pair.0.iter_mut().for_each(|end| end.connection.go_away());
        pair.settle();
        for end in &pair.0 {
            prop_assert!(end.connection.is_drained());
            prop_assert_eq!(&end.budget, &Budget::default());
        }
    }
}

#[test]
fn a_thousand_stalled_streams_delay_no_other() {
    let mut pair = Pair::new();
    for _ in 0..=1000 {
        pair.0[CLIENT].open(200);
    }
    pair.settle();
    for tag in 0..1000 {
        pair.act(SERVER, tag, Action::Stall);
        pair.0[CLIENT].flows[tag].outgoing = vec![0; 70_000];
    }
    pair.settle();
    pair.act(CLIENT, 1000, Action::Send(3 << 20));
    pair.settle();
    pair.check(&[false; 1001]);
    assert_eq!(pair.0[SERVER].flows[1000].received.len(), 3 << 20);
}

#[test]
fn a_stream_that_crosses_a_go_away_is_refused_and_earlier_ones_go_on() {
    let mut pair = Pair::new();
    pair.0[CLIENT].open(200);
    pair.settle();
    pair.0[SERVER].connection.go_away();
    pair.0[CLIENT].open(200).outgoing = b"late".to_vec();
    pair.settle();
    assert_eq!(pair.0[CLIENT].flows[1].reset, Some(Code::REFUSED_STREAM));
    assert_eq!(pair.0[CLIENT].connection.open("localhost:200", 2), Err(OpenError::Retired));

    pair.act(SERVER, 0, Action::Send(200_000));
    pair.close_everything();
    pair.settle();
    pair.check(&[false]);
    assert!(pair.0[CLIENT].flows[0].ended && pair.0[SERVER].connection.is_drained());
}

/// The payload is never looked at, so one frame's worth of zeros serves for all of it.
#[test]
fn the_connection_window_outlasts_four_gibibytes() {
    let mut pair = Pair::new();
    let id = pair.0[CLIENT].open(200).id;
    pair.settle();
    let mut frame = vec![0; HEADER_BYTES + MAX_FRAME_BYTES];
    let mut received = 0;
    while received < 5 << 30 {
        pair.0[SERVER].connection.grant(id, MAX_FRAME_BYTES);
        pair.settle();
        let [client, server] = pair.0.each_mut().map(|end| &mut end.connection);
        assert_eq!(client.reserve(id, MAX_FRAME_BYTES), MAX_FRAME_BYTES, "after {received} bytes");
        frame[..HEADER_BYTES].copy_from_slice(&client.commit(id, MAX_FRAME_BYTES, MAX_FRAME_BYTES));
        assert_eq!(server.read(&mut &frame[..]), Ok(Some(Event::Data { tag: 0, bytes: MAX_FRAME_BYTES })));
        assert_eq!(server.read(&mut &frame[..0]), Ok(None));
        received += MAX_FRAME_BYTES as u64;
    }
}
