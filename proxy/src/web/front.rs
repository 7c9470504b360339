//! One core's HTTP listeners and clients, and what sets them to work.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use ringway_http::{Caller, Door};
use ringway_relay::limits::{MAX_BATCH_SOCKETS, TICK};
use ringway_relay::{Completion, Conduit, Kind, Reactor, Reads, Token};
use rustix::event::PollFlags;
use slab::Slab;

use super::Desk;
use super::client::{Arrival, Client, Clients, Job, State};
use super::limits::TIMERS_PER_TURN;
use super::serve::Turn;
use crate::edge::{self, Protocol, Tls};
use crate::listener::Listener;
use crate::mailbox::GuestId;
use crate::sandbox::Sandbox;
use crate::sandboxes::{MAX_SANDBOXES, Sandboxes};

/// The owner in the front's tokens.
pub(crate) const FRONT: u16 = MAX_SANDBOXES as u16;

/// What a listener's clients come in by.
pub(super) struct Entrance {
    pub(super) door: Door,
    pub(super) tls: Option<Tls>,
}

pub(crate) struct Front {
    desk: Desk,
    pub(super) listeners: Slab<Listener<Entrance>>,
    /// The listeners that clients wait at.
    busy_listeners: Vec<Token>,
    next_tick: Option<Instant>,
    pub(super) clients: Clients,
    reads: Reads<Token>,
}

fn belongs_to(door: &Door, guest: GuestId) -> bool {
    matches!(door, Door::Own { place, .. } if place.guest == guest.0)
}

impl Front {
    pub(super) fn new(desk: Desk) -> Self {
        let (listeners, busy_listeners, clients, reads) = Default::default();
        Self { desk, listeners, busy_listeners, next_tick: None, clients, reads }
    }

    pub(super) fn desk(&self) -> &Desk {
        &self.desk
    }

    fn begin<'a>(&'a mut self, sandboxes: &'a mut Sandboxes) -> (Turn<'a>, &'a mut Reads<Token>) {
        (
            Turn { desk: &self.desk, clients: &mut self.clients, sandboxes, now: Instant::now() },
            &mut self.reads,
        )
    }

    pub(super) fn listen(&mut self, reactor: &mut Reactor, socket: OwnedFd, entrance: Entrance) {
        let (index, generation) = (self.listeners.vacant_key() as u32, reactor.next_generation());
        let token = Token { kind: Kind::Listener, owner: FRONT, index, generation };
        self.listeners.insert(Listener::new(reactor, socket, token, entrance));
    }

    pub(super) fn receive(&mut self, reactor: &mut Reactor, sandboxes: &mut Sandboxes, arrival: Arrival) {
        self.begin(sandboxes).0.receive(reactor, arrival);
    }

    pub(crate) fn on_completion(
        &mut self,
        reactor: &mut Reactor,
        sandboxes: &mut Sandboxes,
        completion: Completion,
    ) {
        let token = completion.token;
        if token.kind == Kind::Listener {
            if let Some(listener) =
                self.listeners.get_mut(token.index as usize).filter(|it| it.token == token)
            {
                let was_busy = listener.has_work();
                listener.on_readable(reactor, completion.continues);
                self.busy_listeners.extend((!was_busy && listener.has_work()).then_some(token));
            }
            return;
        }
        let Some(client) = self.clients.get(token) else { return };
        if token.kind == Kind::Writable {
            if completion.continues || completion.events.is_ok() {
                // A poll that has ended is started again by the next send that is refused.
                client.awaits_room &= completion.continues;
                let token = client.token;
                self.clients.enqueue(token);
            }
            return;
        }
        if let State::Lent { owner, id: Some(id) } = client.state
            && let Some(sandbox) = sandboxes.wake(owner.into())
            && sandbox.relay().on_lent_completion(reactor, id, completion)
        {
            return;
        }
        client.is_readable = true;
        client.has_hung_up |=
            completion.events.map_or(true, |it| it.intersects(PollFlags::RDHUP | PollFlags::HUP));
        client.is_watched &= completion.continues;
        self.clients.enqueue(token);
    }

    /// Takes the clients that a sandbox's relay has finished with, or that have waited for its agent. They are
    /// served in the next turn.
    pub(crate) fn take_back(&mut self, sandbox: &mut Sandbox) {
        while let Some((loan, outcome)) = sandbox.relay().next_return() {
            let client = &mut self.clients[loan.token];
            client.is_readable |= loan.is_readable;
            client.has_hung_up |= loan.has_hung_up;
            (client.conduit, client.state) =
                (Some(loan.conduit), State::Returned { filter: loan.filter, outcome });
            self.clients.enqueue(loan.token);
        }
        for token in sandbox.agent_wait.take_clients() {
            if self.clients.get(token).is_some() {
                self.clients.enqueue(token);
            }
        }
    }

    /// Says whether there was any work.
    pub(crate) fn turn(&mut self, reactor: &mut Reactor, sandboxes: &mut Sandboxes) -> bool {
        let mut arrivals = self.desk.take_arrivals();
        if arrivals.is_empty() && self.busy_listeners.is_empty() && self.clients.queued() == 0 {
            return false;
        }
        self.accept(&mut arrivals);
        let (mut turn, reads) = self.begin(sandboxes);
        arrivals.into_iter().for_each(|arrival| turn.receive(reactor, arrival));
        let mut batched = 0;
        for _ in 0..turn.clients.queued() {
            if let Some(token) = turn.clients.dequeue()
                && let Some(most) = turn.advance(reactor, token)
            {
                reads.push(token, turn.clients[token].conduit(), most);
                batched += 1;
                if batched == MAX_BATCH_SOCKETS {
                    break;
                }
            }
        }
        reads.run(reactor, |reactor, token, result, has_more| turn.on_read(reactor, token, result, has_more));
        true
    }

    fn accept(&mut self, arrivals: &mut Vec<Arrival>) {
        self.busy_listeners.retain(|token| {
            let Some(listener) = self.listeners.get_mut(token.index as usize) else { return false };
            listener.accept(|socket, address, Entrance { door, tls }| {
                let caller = Caller { address, door: door.clone(), is_tls: tls.is_some(), is_http2: false };
                let Some(visit) = self.desk.web().greet(socket.as_fd(), &caller) else { return };
                if let Some(protocol) = tls.clone().map(Protocol::Tls) {
                    return self.desk.web().send_to_edge(edge::Arrival { socket, caller, visit, protocol });
                }
                arrivals.push(Arrival {
                    conduit: Conduit::Socket(socket),
                    caller,
                    visit,
                    job: Job::Read(Vec::new()),
                });
            });
            if listener.wants_tick() {
                self.next_tick.get_or_insert_with(|| Instant::now() + TICK);
            }
            listener.has_work()
        });
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.next_tick.into_iter().chain(self.clients.next_timer()).min()
    }

    pub(crate) fn on_deadline(&mut self, reactor: &mut Reactor, sandboxes: &mut Sandboxes, now: Instant) {
        if self.next_tick.take_if(|due| *due <= now).is_some() {
            for (_, listener) in self.listeners.iter_mut().filter(|(_, listener)| listener.wants_tick()) {
                listener.tick();
                self.busy_listeners.push(listener.token);
            }
        }
        let mut turn = self.begin(sandboxes).0;
        for _ in 0..TIMERS_PER_TURN {
            if turn.clients.next_timer().is_none_or(|timer| timer > now) {
                break;
            }
            if let Some(token) = turn.clients.fire_timer(now) {
                turn.on_timeout(reactor, token);
            }
        }
    }

    /// Settles the clients that a removed guest has given back, and closes its own doors.
    pub(crate) fn forget_guest(&mut self, reactor: &mut Reactor, sandboxes: &mut Sandboxes, guest: GuestId) {
        let doors = self.listeners.iter().filter(|(_, listener)| belongs_to(&listener.target.door, guest));
        let doors: Vec<_> = doors.map(|(index, _)| index).collect();
        doors.iter().for_each(|&index| self.listeners.remove(index).close(reactor));
        self.busy_listeners.retain(|token| !doors.contains(&(token.index as usize)));

        let mut turn = self.begin(sandboxes).0;
        for token in turn.clients.tokens(|client| matches!(client.state, State::Returned { .. })) {
            turn.advance(reactor, token);
        }
        let came_by_door =
            |client: &Client| client.conduit.is_some() && belongs_to(&client.caller.door, guest);
        turn.clients.tokens(came_by_door).into_iter().for_each(|token| turn.close(reactor, token, false));
    }

    /// No client may be lent. Those in the middle of a request are reset. For the others, the kernel goes on sending
    /// what it has been given.
    pub(crate) fn close(mut self, reactor: &mut Reactor) {
        self.listeners.drain().for_each(|listener| listener.close(reactor));
        for token in self.clients.tokens(|_| true) {
            let resets = self.clients[token].is_owed_bytes();
            self.clients.remove(reactor, token).0.close(reactor, resets);
        }
    }
}
