//! A client while the front has it: reading a head, sending our own answer, closing.

use std::time::{Duration, Instant};

use ringway_http::{Answer, Door, Refusal, Verdict, head};
use ringway_relay::caps::{Cap, Held};
use ringway_relay::{Conduit, Reactor, Token};
use rustix::io::Errno;

use super::Desk;
use super::client::{Arrival, Clients, Job, State};
use super::limits::{FIRST_READ_BYTES, LINGER, LINGER_PAUSE, LONG_READ_BYTES};
use crate::caps;
use crate::edge::{self, PREFACE_LINE, Protocol};
use crate::sandboxes::Sandboxes;

/// What serving a client needs.
pub(super) struct Turn<'a> {
    pub(super) desk: &'a Desk,
    pub(super) clients: &'a mut Clients,
    pub(super) sandboxes: &'a mut Sandboxes,
    pub(super) now: Instant,
}

impl Turn<'_> {
    pub(super) fn receive(&mut self, reactor: &mut Reactor, arrival: Arrival) {
        let Arrival { conduit, caller, visit, job } = arrival;
        let Some(token) = self.clients.insert(reactor, conduit, caller, visit) else { return };
        self.clients[token].is_new = matches!(job, Job::Read(_));
        match job {
            Job::Read(input) => self.read_on(token, input),
            Job::Carry(exchange) => self.carry(reactor, token, exchange),
            Job::Raw(place, port, excuse) => self.join(reactor, token, (place, port), excuse),
        }
    }

    /// Does what a client is ready for. If that is to be read, says how much.
    pub(super) fn advance(&mut self, reactor: &mut Reactor, token: Token) -> Option<usize> {
        let client = &mut self.clients[token];
        let conduit = client.conduit.as_ref()?;
        if !std::mem::replace(&mut client.is_watched, true) {
            conduit.watch(reactor, token);
        }
        match &mut client.state {
            State::Reading { input, seen } if *seen < input.len() => {
                let (input, seen) = (std::mem::take(input), *seen);
                if self.on_input(reactor, token, &input, seen) {
                    self.keep_input(token, input);
                }
            }
            State::Reading { input, .. } if input.is_empty() => {
                return client.is_readable.then_some(FIRST_READ_BYTES);
            }
            State::Reading { .. } | State::Lingering { .. } => {
                return client.is_readable.then_some(LONG_READ_BYTES);
            }
            &mut State::AwaitingAgent { target: (place, _), .. } => self.lend_if_due(reactor, token, place),
            State::Returned { .. } => self.settle(reactor, token),
            State::Writing { .. } => self.write(reactor, token),
            State::Draining => self.drain(reactor, token),
            State::Lent { .. } | State::Refused { .. } => {}
        }
        None
    }

    /// Has the client wait for its next request, which starts with `input`.
    pub(super) fn read_on(&mut self, token: Token, mut input: Vec<u8>) {
        input.drain(..head::blank_bytes(&input));
        let client = &mut self.clients[token];
        let (is_under_way, has_work) =
            (client.is_new || !input.is_empty(), client.is_readable || !input.is_empty());
        client.state = State::Reading { input, seen: 0 };
        self.allow(token, if is_under_way { self.desk.head_timeout() } else { self.desk.idle_timeout() });
        if has_work {
            self.clients.enqueue(token);
        }
    }

    /// Gives a client time for a request, unless its own connection keeps the time.
    fn allow(&mut self, token: Token, time: Duration) {
        let client = &self.clients[token];
        let deadline = self.now.checked_add(client.visit.allowance(time)).filter(|_| !client.caller.is_http2);
        self.clients.set_deadline(token, deadline);
    }

    pub(super) fn on_read(
        &mut self,
        reactor: &mut Reactor,
        token: Token,
        result: Result<&[u8], Errno>,
        has_more: bool,
    ) {
        let client = &mut self.clients[token];
        client.is_readable = result != Err(Errno::AGAIN) && (has_more || client.has_hung_up);
        match (result, &mut client.state) {
            (Err(Errno::AGAIN), _) => {}
            (Err(_), _) => self.close(reactor, token, true),
            (Ok([]), State::Reading { input, .. }) if !input.is_empty() => {
                client.is_readable = true;
                self.turn_away(reactor, token, Refusal::malformed("the request ends within its head"));
            }
            (Ok([]), _) => self.drain(reactor, token),
            (Ok(bytes), State::Reading { input, .. }) if input.is_empty() => {
                let bytes = &bytes[head::blank_bytes(bytes)..];
                if bytes.is_empty() || self.on_input(reactor, token, bytes, 0) {
                    if !bytes.is_empty() && !self.clients[token].is_new {
                        self.allow(token, self.desk.head_timeout());
                    }
                    self.keep_input(token, bytes.into());
                }
            }
            (Ok(bytes), State::Reading { input, .. }) => {
                input.extend_from_slice(bytes);
                self.clients.enqueue(token);
            }
            (Ok(_), &mut State::Lingering { until }) => self.linger(token, until),
            (Ok(_), _) => unreachable!("no other state reads"),
        }
    }

    fn keep_input(&mut self, token: Token, input: Vec<u8>) {
        self.clients[token].held.set(input.len());
        self.clients[token].state = State::Reading { seen: input.len(), input };
        if self.clients[token].is_readable {
            self.clients.enqueue(token);
        }
    }

    /// Acts on the start of a request, unless more of it is needed, which it then says.
    fn on_input(&mut self, reactor: &mut Reactor, token: Token, input: &[u8], seen: usize) -> bool {
        let client = &mut self.clients[token];
        client.held.set(0);
        if client.is_new
            && input.iter().zip(PREFACE_LINE).all(|(one, other)| one == other)
            && matches!(client.conduit(), Conduit::Socket(_))
            && !matches!(client.caller.door, Door::Api { .. })
        {
            let (is_whole, visit) = (input.len() >= PREFACE_LINE.len(), client.visit.clone());
            if is_whole && let (Conduit::Socket(socket), caller) = self.release(reactor, token) {
                let protocol = Protocol::Http2(input.into());
                self.desk.web().send_to_edge(edge::Arrival { socket, caller, visit, protocol });
            }
            return !is_whole;
        }
        let head_bytes = match head::request_end(input, seen) {
            Ok(Some(head_bytes)) => head_bytes,
            Ok(None) if input.len() < LONG_READ_BYTES || !Held::is_full() => return true,
            Ok(None) => {
                self.turn_away(reactor, token, caps::refusal(Cap::Buffer.report(None)));
                return false;
            }
            Err(refusal) => {
                self.turn_away(reactor, token, refusal);
                return false;
            }
        };
        self.clients[token].is_new = false;
        match self.desk.admit(&self.clients[token].caller, input, head_bytes) {
            Verdict::Pass(exchange) => self.carry(reactor, token, exchange),
            Verdict::Answer(answer) => self.answer(reactor, token, *answer),
            Verdict::NotOurs => {
                let (conduit, _) = self.release(reactor, token);
                if let (Conduit::Socket(socket), Some(api)) =
                    (conduit, &self.desk.web().0.config.on_api_request)
                {
                    api(socket.into(), input.into());
                    self.desk.web().count_move();
                }
            }
        }
        false
    }

    fn turn_away(&mut self, reactor: &mut Reactor, token: Token, refusal: Refusal) {
        self.answer(reactor, token, self.desk.turn_away(&self.clients[token].caller, refusal));
    }

    pub(super) fn answer(&mut self, reactor: &mut Reactor, token: Token, mut answer: Answer) {
        let client = &mut self.clients[token];
        answer.manner.keeps_alive &= client.visit.is_welcome() && !self.desk.is_last_answer(&client.caller);
        client.answered = Some(self.now);
        client.held.set(0);
        let mut output = Vec::new();
        answer.write(&mut output);
        self.desk.record(answer.record);
        let following = answer.manner.keeps_alive.then_some(answer.following);
        self.clients[token].state = State::Writing { output, following };
        self.clients.set_deadline(token, None);
        self.write(reactor, token);
    }

    fn write(&mut self, reactor: &mut Reactor, token: Token) {
        let client = &mut self.clients[token];
        let (State::Writing { output, following }, Some(conduit)) = (&mut client.state, &client.conduit)
        else {
            return;
        };
        match conduit.send(output) {
            Ok(bytes) => drop(output.drain(..bytes)),
            Err(Errno::AGAIN) => {}
            Err(_) => return self.close(reactor, token, true),
        }
        if !output.is_empty() {
            // A socket's watch goes on, and a pipe's reports once.
            if !std::mem::replace(&mut client.awaits_room, true) || matches!(conduit, Conduit::Pipe(_)) {
                conduit.watch_for_room(reactor, client.room_token());
            }
            return self.await_reader(reactor, token);
        }
        let following = following.take();
        client.stop_awaiting_room(reactor);
        match following {
            Some(input) => self.read_on(token, input),
            None => self.finish(token),
        }
    }

    /// Sends FIN after the last byte, and waits for the client's.
    pub(super) fn finish(&mut self, token: Token) {
        self.clients[token].conduit().finish();
        self.linger(token, self.now + self.clients[token].visit.allowance(LINGER));
    }

    fn linger(&mut self, token: Token, until: Instant) {
        self.clients[token].state = State::Lingering { until };
        self.clients.set_deadline(token, Some(until.clamp(self.now, self.now + LINGER_PAUSE)));
        if self.clients[token].is_readable {
            self.clients.enqueue(token);
        }
    }

    /// Closes once the client has been sent everything. The kernel would give up on a closed socket whose reader
    /// pauses for a few minutes.
    fn drain(&mut self, reactor: &mut Reactor, token: Token) {
        let client = &mut self.clients[token];
        if !client.conduit().is_sending() {
            return self.close(reactor, token, false);
        }
        client.conduit().finish();
        client.state = State::Draining;
        self.await_reader(reactor, token);
    }

    pub(super) fn on_timeout(&mut self, reactor: &mut Reactor, token: Token) {
        let client = &self.clients[token];
        match &client.state {
            State::Refused { .. } => self.say_nothing_listens(reactor, token),
            State::Draining => self.drain(reactor, token),
            // The last answer is still under way.
            State::Reading { .. } | State::Lingering { .. } if client.conduit().is_sending() => {
                self.await_reader(reactor, token)
            }
            State::Reading { input, .. } if !input.is_empty() => {
                let limit = client.visit.allowance(self.desk.head_timeout());
                self.turn_away(reactor, token, Refusal::head_timeout(limit));
            }
            State::Reading { .. } | State::Lingering { .. } => self.close(reactor, token, false),
            State::Writing { .. } => self.await_reader(reactor, token),
            State::Lent { .. } => self.check_body(reactor, token),
            State::AwaitingAgent { .. } | State::Returned { .. } => {}
        }
    }

    pub(super) fn close(&mut self, reactor: &mut Reactor, token: Token, resets: bool) {
        self.clients.remove(reactor, token).0.close(reactor, resets);
    }

    /// Gives a client up, to somebody who may close it at any time.
    pub(super) fn release(&mut self, reactor: &mut Reactor, token: Token) -> (Conduit, ringway_http::Caller) {
        let released = self.clients.remove(reactor, token);
        reactor.flush();
        released
    }
}
