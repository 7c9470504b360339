//! A client's way to a sandbox's relay, and back.

use ringway_http::{Ending, Exchange, Place, Refusal};
use ringway_relay::loan::{Filter, Loan, Outcome, Reuse};
use ringway_relay::{Reactor, Token};

use super::client::{Arrival, Job, State};
use super::filter::{self, Excuse, Http, Raw};
use super::limits::{PORTS_LOOK, PORTS_WAIT};
use super::serve::Turn;
use crate::caps::{self, Standing};
use crate::mailbox::GuestId;

fn no_stream() -> Refusal {
    Refusal::overloaded("the sandbox takes no more connections at the moment")
}

impl Turn<'_> {
    pub(super) fn carry(&mut self, reactor: &mut Reactor, token: Token, exchange: Box<Exchange>) {
        if exchange.place().core != self.desk.core() {
            return self.move_to(reactor, token, exchange.place().core, Job::Carry(exchange));
        }
        let reuse = if exchange.is_replayable() { Reuse::Always } else { Reuse::IfSafe };
        let awaits_body = exchange.awaits_body();
        self.lend(reactor, token, (exchange.place(), exchange.port()), Http::boxed(exchange), reuse);
        if awaits_body {
            self.time_body(token);
        }
    }

    pub(super) fn join(
        &mut self,
        reactor: &mut Reactor,
        token: Token,
        (place, port): (Place, u16),
        excuse: Excuse,
    ) {
        if place.core != self.desk.core() {
            return self.move_to(reactor, token, place.core, Job::Raw(place, port, excuse));
        }
        self.lend(reactor, token, (place, port), Box::new(Raw(excuse)), Reuse::Never);
    }

    fn move_to(&mut self, reactor: &mut Reactor, token: Token, core: usize, job: Job) {
        let visit = self.clients[token].visit.clone();
        let (conduit, caller) = self.release(reactor, token);
        self.desk.web().send_client(core, Arrival { conduit, caller, visit, job });
    }

    fn lend(
        &mut self,
        reactor: &mut Reactor,
        token: Token,
        (place, port): (Place, u16),
        mut filter: Box<dyn Filter>,
        reuse: Reuse,
    ) {
        self.clients.set_deadline(token, None);
        let Some(sandbox) = self.sandboxes.wake_guest(GuestId(place.guest)) else {
            filter::excuse(&*filter, Refusal::deleted);
            return match filter::exchange_of(filter) {
                Some(exchange) => self.answer(reactor, token, *exchange.refuse(Refusal::deleted())),
                None => self.close(reactor, token, true),
            };
        };
        let client = &mut self.clients[token];
        let room = match client.visit.standing() {
            Standing::Refused(cap) => Err(cap),
            standing => sandbox.relay().check_room(standing == Standing::Kept),
        };
        if let Err(cap) = room {
            return self.shed(reactor, token, filter, caps::refusal(cap));
        }
        if sandbox.agent_wait.is_on() {
            sandbox.agent_wait.add(token);
            return client.state = State::AwaitingAgent { target: (place, port), filter, reuse };
        }
        if self.desk.is_last_answer(&client.caller) {
            filter::make_last(&mut *filter);
        }
        client.visit.note_reached_app();
        let conduit = client.conduit.take().expect("a client is lent once at a time");
        let (is_readable, has_hung_up) = (std::mem::take(&mut client.is_readable), client.has_hung_up);
        let loan = Loan { conduit, token, filter, is_readable, has_hung_up };
        client.state =
            State::Lent { owner: sandbox.owner(), id: sandbox.relay().lend(reactor, loan, port, reuse) };
    }

    /// Lends a client that has waited for the agent, unless it must wait on.
    pub(super) fn lend_if_due(&mut self, reactor: &mut Reactor, token: Token, place: Place) {
        if self.sandboxes.wake_guest(GuestId(place.guest)).is_none_or(|sandbox| !sandbox.agent_wait.is_on())
            && let State::AwaitingAgent { target, filter, reuse } =
                std::mem::replace(&mut self.clients[token].state, State::Draining)
        {
            self.lend(reactor, token, target, filter, reuse);
            self.time_body(token);
        }
    }

    /// Refuses a client, and has it leave, so that its place is free.
    fn shed(&mut self, reactor: &mut Reactor, token: Token, filter: Box<dyn Filter>, refusal: Refusal) {
        filter::excuse(&*filter, || refusal.clone());
        let Some(exchange) = filter::exchange_of(filter) else { return self.close(reactor, token, true) };
        let mut answer = exchange.refuse(refusal);
        answer.manner.keeps_alive = false;
        self.answer(reactor, token, *answer);
    }

    /// Acts on how a loan has ended.
    pub(super) fn settle(&mut self, reactor: &mut Reactor, token: Token) {
        let State::Returned { filter, outcome } =
            std::mem::replace(&mut self.clients[token].state, State::Draining)
        else {
            unreachable!("only a returned client is settled");
        };
        match outcome {
            Outcome::NoAgent => filter::excuse(&*filter, Refusal::not_connected),
            Outcome::NoStream => filter::excuse(&*filter, no_stream),
            _ => {}
        }
        let Some(mut exchange) = filter::exchange_of(filter) else {
            return self.close(reactor, token, outcome != Outcome::Close { resets: false });
        };
        let excuse: fn() -> Refusal = match outcome {
            Outcome::Close { resets } => {
                self.desk.record(exchange.abandon());
                return self.close(reactor, token, resets);
            }
            // The proxy stops, and no refusal should blame the app.
            Outcome::Removed if self.desk.is_draining() => {
                self.desk.record(exchange.abandon());
                return self.close(reactor, token, true);
            }
            // The app had probably closed it as idle.
            Outcome::Lost { was_reused: true } if exchange.is_replayable() => {
                exchange.rewind();
                let target = (exchange.place(), exchange.port());
                return self.lend(reactor, token, target, Http::boxed(exchange), Reuse::Never);
            }
            Outcome::Refused => {
                self.clients[token].state = State::Refused { exchange, until: self.now + PORTS_WAIT };
                return self.say_nothing_listens(reactor, token);
            }
            Outcome::Recalled => {
                let refusal = Refusal::body_timeout(self.desk.body_timeout());
                return self.answer(reactor, token, *exchange.refuse(refusal));
            }
            Outcome::NoAgent => Refusal::not_connected,
            Outcome::NoStream => no_stream,
            Outcome::Over | Outcome::Lost { .. } | Outcome::Removed => Refusal::no_answer,
        };
        let (ending, record) = exchange.end(excuse);
        self.desk.record(record);
        match ending {
            Ending::Continue(input) => self.read_on(token, input),
            Ending::Close => self.finish(token),
            Ending::Reset => self.close(reactor, token, true),
            Ending::Answer(answer) => self.answer(reactor, token, *answer),
        }
    }

    /// Answers a refused client, unless a fresh list of ports is worth a moment's wait.
    pub(super) fn say_nothing_listens(&mut self, reactor: &mut Reactor, token: Token) {
        let State::Refused { exchange, until } =
            std::mem::replace(&mut self.clients[token].state, State::Draining)
        else {
            unreachable!("only a refused client is told so");
        };
        let sandbox = self.sandboxes.wake_guest(GuestId(exchange.place().guest));
        let (ports, is_fresh) = match sandbox.filter(|_| exchange.knows_ports()) {
            Some(sandbox) => sandbox.listening(self.now),
            None => (Vec::new(), true),
        };
        if !is_fresh && self.now < until {
            self.clients[token].state = State::Refused { exchange, until };
            return self.clients.set_deadline(token, Some(self.now + PORTS_LOOK));
        }
        let tcp = ports.iter().filter(|port| port.protocol == "tcp");
        let listening: Vec<_> = tcp.map(|port| (port.port, &*port.process)).collect();
        let refusal = Refusal::nothing_listens(exchange.port(), &listening);
        self.answer(reactor, token, *exchange.refuse(refusal));
    }
}
