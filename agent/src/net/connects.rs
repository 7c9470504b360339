//! The apps' connects that are under way, from the first SYN until the agent has accepted the connection.
//!
//! `T` names the stream that was requested for one. This does no I/O.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::Hash;

use ringway_relay::Flow;

use super::packet::Syn;
use crate::limits::{HANDSHAKE_SECONDS, MAX_CONNECTS, REMEMBERED_CONNECTS};

/// What to do with a SYN.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Request a stream, and then call [`Connects::insert`].
    Ask,
    /// The host has agreed already.
    Pass,
    Nothing,
}

struct Connect<T> {
    ticket: T,
    /// The newest.
    syn: Syn,
    is_granted: bool,
    /// The sweeps since its socket's first SYN.
    age: u64,
    /// The age past which its app must have gone.
    deadline: u64,
}

impl<T> Connect<T> {
    /// Nothing says that an app has given up, except that its SYN is not repeated. The kernel doubles its pause, so
    /// that is never much longer than the wait so far. If this errs, the next SYN only asks again.
    fn renew(&mut self) {
        let pause = if self.is_granted { 0 } else { 2 * self.age };
        self.deadline = self.age + pause + HANDSHAKE_SECONDS;
    }
}

pub(super) struct Connects<T> {
    by_flow: HashMap<Flow, Connect<T>>,
    unanswered: HashMap<T, Flow>,
    /// The flow and sequence number of each that was accepted lately, and their order.
    accepted: HashSet<(Flow, u32)>,
    order: VecDeque<(Flow, u32)>,
}

impl<T: Copy + Eq + Hash> Connects<T> {
    pub fn new() -> Self {
        let (by_flow, unanswered, accepted, order) = Default::default();
        Self { by_flow, unanswered, accepted, order }
    }

    pub fn is_empty(&self) -> bool {
        self.by_flow.is_empty()
    }

    pub fn on_syn(&mut self, syn: &Syn) -> Step {
        if self.accepted.contains(&(syn.flow, syn.sequence())) {
            return Step::Nothing;
        }
        let has_room = self.by_flow.len() < MAX_CONNECTS;
        let Some(connect) = self.by_flow.get_mut(&syn.flow) else {
            return if has_room { Step::Ask } else { Step::Nothing };
        };
        // It may be from a new socket, if the first gave up. That can have the stream, which nobody has used.
        if std::mem::replace(&mut connect.syn, syn.clone()).sequence() != syn.sequence() {
            connect.age = 0;
        }
        connect.renew();
        if connect.is_granted { Step::Pass } else { Step::Nothing }
    }

    pub fn insert(&mut self, syn: Syn, ticket: T) {
        self.unanswered.insert(ticket, syn.flow);
        let connect = Connect { ticket, syn, is_granted: false, age: 0, deadline: HANDSHAKE_SECONDS };
        self.by_flow.insert(connect.syn.flow, connect);
    }

    /// Takes the host's answer, and returns the SYN that waited for it.
    pub fn on_answer(&mut self, ticket: T, is_granted: bool) -> Option<Syn> {
        let flow = self.unanswered.remove(&ticket)?;
        if !is_granted {
            return self.by_flow.remove(&flow).map(|connect| connect.syn);
        }
        let connect = self.by_flow.get_mut(&flow)?;
        connect.is_granted = true;
        connect.renew();
        Some(connect.syn.clone())
    }

    /// The stream for a connection that has been accepted, if the host has granted one.
    pub fn on_accepted(&mut self, flow: Flow) -> Option<T> {
        self.by_flow.get(&flow).filter(|connect| connect.is_granted)?;
        let Connect { ticket, syn, .. } = self.by_flow.remove(&flow)?;
        if self.order.len() == REMEMBERED_CONNECTS {
            self.accepted.remove(&self.order.pop_front()?);
        }
        self.accepted.insert((flow, syn.sequence()));
        self.order.push_back((flow, syn.sequence()));
        Some(ticket)
    }

    /// Call it once a second. It returns the streams whose apps have gone.
    pub fn sweep(&mut self) -> impl Iterator<Item = T> {
        let is_deserted = |_: &Flow, connect: &mut Connect<T>| {
            connect.age += 1;
            connect.age > connect.deadline
        };
        self.by_flow.extract_if(is_deserted).map(|(_, connect)| {
            self.unanswered.remove(&connect.ticket);
            connect.ticket
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::packet::tests::syn;
    use super::*;

    fn asked() -> Connects<u16> {
        let mut connects = Connects::new();
        assert_eq!(connects.on_syn(&syn(1, 10)), Step::Ask);
        connects.insert(syn(1, 10), 7);
        connects
    }

    #[test]
    fn a_repeated_syn_never_asks_again() {
        let (mut connects, first) = (asked(), syn(1, 10));
        assert_eq!(connects.on_syn(&first), Step::Nothing);
        assert_eq!(connects.on_accepted(first.flow), None);
        assert_eq!(connects.on_answer(7, true).as_ref(), Some(&first));
        assert_eq!(connects.on_syn(&first), Step::Pass);
        assert_eq!(connects.on_accepted(first.flow), Some(7));
        assert_eq!(connects.on_syn(&first), Step::Nothing);
        assert!(connects.is_empty());
        assert_eq!(connects.on_syn(&syn(1, 11)), Step::Ask);
    }

    #[test]
    fn the_answer_goes_to_the_newest_socket_on_those_ports() {
        let mut connects = asked();
        assert_eq!(connects.on_syn(&syn(1, 11)), Step::Nothing);
        assert_eq!(connects.on_answer(7, false), Some(syn(1, 11)));
        assert_eq!(connects.on_answer(7, true), None);
        // The reset may have been lost.
        assert_eq!(connects.on_syn(&syn(1, 11)), Step::Ask);
    }

    #[test]
    fn a_stream_is_kept_while_its_syn_is_repeated_and_then_for_a_handshake() {
        // The seconds at which Linux repeats it, before 6.5 and since.
        for repeats in [&[1, 3, 7, 15, 31, 63][..], &[1, 2, 3, 4, 5, 7, 11, 19, 35, 67]] {
            let mut connects = asked();
            for second in 1..=131 {
                assert_eq!(connects.sweep().next(), None, "{second}");
                assert!(!repeats.contains(&second) || connects.on_syn(&syn(1, 10)) == Step::Nothing);
            }
            connects.on_answer(7, true);
            assert_is_given_up(&mut connects);
        }
    }

    #[test]
    fn a_stream_is_given_up_unanswered_when_its_syn_is_not_repeated() {
        let mut connects = asked();
        assert_is_given_up(&mut connects);
        assert_eq!(connects.on_answer(7, true), None);
        assert_eq!(connects.on_syn(&syn(1, 10)), Step::Ask);
    }

    #[track_caller]
    fn assert_is_given_up(connects: &mut Connects<u16>) {
        assert!((0..HANDSHAKE_SECONDS).all(|_| connects.sweep().next().is_none()));
        assert_eq!(Vec::from_iter(connects.sweep()), [7]);
        assert!(connects.is_empty() && connects.unanswered.is_empty());
    }

    #[test]
    fn every_table_is_bounded() {
        let mut connects = Connects::new();
        let ports = 1..=MAX_CONNECTS as u16;
        ports.clone().for_each(|port| connects.insert(syn(port, 0), port));
        assert_eq!(connects.on_syn(&syn(0, 0)), Step::Nothing);
        for port in ports {
            let flow = connects.on_answer(port, true).unwrap().flow;
            assert_eq!(connects.on_accepted(flow), Some(port));
        }
        assert_eq!([connects.accepted.len(), connects.order.len()], [REMEMBERED_CONNECTS; 2]);
        assert!(connects.is_empty() && connects.unanswered.is_empty());
    }
}
