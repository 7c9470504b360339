//! The front's clients, with their queue and their timers.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use ringway_http::{Caller, Exchange, Place};
use ringway_relay::caps::Held;
use ringway_relay::loan::{Filter, LoanId, Outcome, Reuse};
use ringway_relay::{Conduit, Kind, Reactor, Token};
use slab::Slab;

use super::{Excuse, FRONT};
use crate::caps::Visit;

/// A client on its way to a front.
pub(super) struct Arrival {
    pub(super) conduit: Conduit,
    pub(super) caller: Caller,
    pub(super) visit: Visit,
    pub(super) job: Job,
}

pub(super) enum Job {
    /// Read a request, which starts with these bytes.
    Read(Vec<u8>),
    Carry(Box<Exchange>),
    /// Join it to a guest's port for good.
    Raw(Place, u16, Excuse),
}

pub(super) enum State {
    /// The first `seen` bytes of the input do not hold a whole head.
    Reading {
        input: Vec<u8>,
        seen: usize,
    },
    /// It is lent once the guest's agent is back.
    AwaitingAgent {
        target: (Place, u16),
        filter: Box<dyn Filter>,
        reuse: Reuse,
    },
    /// The relay of that owner has the conduit.
    Lent {
        owner: u16,
        id: Option<LoanId>,
    },
    Returned {
        filter: Box<dyn Filter>,
        outcome: Outcome,
    },
    /// Nothing listens, and the answer waits for the list of ports that do.
    Refused {
        exchange: Box<Exchange>,
        until: Instant,
    },
    /// Sending our own answer. Then it reads on from `following`, or closes.
    Writing {
        output: Vec<u8>,
        following: Option<Vec<u8>>,
    },
    /// It has been sent FIN, and what it sends is thrown away.
    Lingering {
        until: Instant,
    },
    /// It has also sent FIN, and has yet to take our last bytes.
    Draining,
}

pub(super) struct Client {
    pub(super) token: Token,
    pub(super) caller: Caller,
    pub(super) visit: Visit,
    /// For the start of a head.
    pub(super) held: Held,
    /// When our own last answer was begun.
    pub(super) answered: Option<Instant>,
    pub(super) conduit: Option<Conduit>,
    pub(super) state: State,
    /// It has made no request yet.
    pub(super) is_new: bool,
    pub(super) is_readable: bool,
    /// It has an end or an error coming, which a receive that empties it may not mention.
    pub(super) has_hung_up: bool,
    pub(super) is_watched: bool,
    pub(super) awaits_room: bool,
    is_queued: bool,
    /// When its present state runs out, and when its timer fires, which is no later.
    deadline: Option<Instant>,
    timer: Option<Instant>,
}

impl Client {
    pub(super) fn conduit(&self) -> &Conduit {
        self.conduit.as_ref().expect("only a client that is lent has none")
    }

    pub(super) fn room_token(&self) -> Token {
        Token { kind: Kind::Writable, ..self.token }
    }

    pub(super) fn stop_awaiting_room(&mut self, reactor: &mut Reactor) {
        if std::mem::take(&mut self.awaits_room) {
            self.conduit().unwatch_for_room(reactor, self.room_token());
        }
    }
}

#[derive(Default)]
pub(super) struct Clients {
    slab: Slab<Client>,
    /// Those that have something to do.
    queue: VecDeque<Token>,
    timers: BTreeSet<(Instant, u32)>,
}

impl Clients {
    /// `None` if no token could name it.
    pub(super) fn insert(
        &mut self,
        reactor: &mut Reactor,
        conduit: Conduit,
        caller: Caller,
        visit: Visit,
    ) -> Option<Token> {
        let index = Some(self.slab.vacant_key()).filter(|&index| index < Token::MAX_INDEXES)? as u32;
        let token =
            Token { kind: Kind::Readable, owner: FRONT, index, generation: reactor.next_generation() };
        conduit.watch(reactor, token);
        self.slab.insert(Client {
            token,
            caller,
            visit,
            held: Held::default(),
            answered: None,
            conduit: Some(conduit),
            state: State::Reading { input: Vec::new(), seen: 0 },
            is_new: true,
            is_readable: false,
            has_hung_up: false,
            is_watched: true,
            awaits_room: false,
            is_queued: false,
            deadline: None,
            timer: None,
        });
        Some(token)
    }

    pub(super) fn get(&mut self, token: Token) -> Option<&mut Client> {
        self.slab.get_mut(token.index as usize).filter(|client| client.token.generation == token.generation)
    }

    /// The client must not be lent. Afterwards nothing watches its conduit.
    pub(super) fn remove(&mut self, reactor: &mut Reactor, token: Token) -> (Conduit, Caller) {
        let mut client = self.slab.remove(token.index as usize);
        client.timer.map(|timer| self.timers.remove(&(timer, token.index)));
        client.stop_awaiting_room(reactor);
        client.conduit().unwatch(reactor, client.token);
        (client.conduit.expect("it was there a moment ago"), client.caller)
    }

    pub(super) fn tokens(&self, is_wanted: impl Fn(&Client) -> bool) -> Vec<Token> {
        self.slab.iter().filter(|(_, client)| is_wanted(client)).map(|(_, client)| client.token).collect()
    }

    pub(super) fn enqueue(&mut self, token: Token) {
        if !std::mem::replace(&mut self[token].is_queued, true) {
            self.queue.push_back(token);
        }
    }

    pub(super) fn queued(&self) -> usize {
        self.queue.len()
    }

    /// The next in the queue, unless that has been removed.
    pub(super) fn dequeue(&mut self) -> Option<Token> {
        let token = self.queue.pop_front()?;
        self.get(token)?.is_queued = false;
        Some(token)
    }

    /// A deadline that moves later, as it does with every request, leaves the timer where it is.
    pub(super) fn set_deadline(&mut self, token: Token, deadline: Option<Instant>) {
        let client = &mut self.slab[token.index as usize];
        client.deadline = deadline;
        if let Some(deadline) = deadline.filter(|&it| client.timer.is_none_or(|timer| it < timer)) {
            client.timer.replace(deadline).map(|timer| self.timers.remove(&(timer, token.index)));
            self.timers.insert((deadline, token.index));
        }
    }

    /// Brings a client's deadline forward.
    pub(super) fn hasten(&mut self, token: Token, latest: Instant) {
        self.set_deadline(token, Some(self[token].deadline.map_or(latest, |deadline| deadline.min(latest))));
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|&(timer, _)| timer)
    }

    /// Takes the first timer, and names its client if that one's time has run out.
    pub(super) fn fire_timer(&mut self, now: Instant) -> Option<Token> {
        let (_, index) = self.timers.pop_first()?;
        let client = &mut self.slab[index as usize];
        client.timer = None;
        let (token, is_due) = (client.token, client.deadline.take_if(|due| *due <= now).is_some());
        let deadline = client.deadline;
        self.set_deadline(token, deadline);
        is_due.then_some(token)
    }
}

impl std::ops::Index<Token> for Clients {
    type Output = Client;

    fn index(&self, token: Token) -> &Client {
        &self.slab[token.index as usize]
    }
}

impl std::ops::IndexMut<Token> for Clients {
    fn index_mut(&mut self, token: Token) -> &mut Client {
        &mut self.slab[token.index as usize]
    }
}
