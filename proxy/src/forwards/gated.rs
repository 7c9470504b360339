//! The clients of gated forwards, until they have shown the token.
//!
//! A head is only peeked at until it is whole, so a caller costs no buffer, and the bytes behind its head stay in the
//! socket for the relay. The guest hears nothing of a caller that is not let in.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::Instant;

use ringway_http::{Answer, Manner};
use ringway_inspect::gate::{self, MAX_HEAD_BYTES, Verdict};
use ringway_relay::caps::{Cap, Permit, Rank};
use ringway_relay::limits::MAX_BATCH_SOCKETS;
use ringway_relay::{Completion, Kind, Reactor, Relay, Token, socket};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, Shutdown};
use slab::Slab;

use super::TokenCheck;
use crate::caps;
use crate::limits::{CALLER_TIME, FEW_CALLERS, MAX_CALLERS, MAX_DISCARDS};
use crate::wire::Wire;

/// The indexes of tokens below this are those of the forwards themselves.
const FIRST_INDEX: usize = Token::MAX_INDEXES / 2;

pub(super) struct Gate {
    pub(super) authority: String,
    pub(super) is_token: TokenCheck,
}

struct Caller {
    socket: OwnedFd,
    token: Token,
    gate: Rc<Gate>,
    /// It counts in all, but not yet for the sandbox, whose connections a stranger must not be able to use up.
    permit: Permit,
    is_kept: bool,
    since: Instant,
    is_queued: bool,
    has_hung_up: bool,
    is_late: bool,
    /// Once it has been refused: how many more reads its bytes are worth.
    discards: Option<u8>,
}

enum Step {
    Wait,
    Again,
    LetIn,
    Close,
}

impl Caller {
    fn step(&mut self, buffer: &mut [u8], relay: &Relay<Wire>) -> Step {
        let flags =
            if self.discards.is_some() { RecvFlags::DONTWAIT } else { RecvFlags::DONTWAIT | RecvFlags::PEEK };
        let bytes = match net::recv(&self.socket, &mut *buffer, flags) {
            Ok((bytes @ 1.., _)) => bytes,
            Err(Errno::AGAIN) => 0,
            _ => return Step::Close,
        };
        if let Some(discards) = &mut self.discards {
            *discards -= u8::from(bytes > 0);
            return match bytes {
                _ if *discards == 0 => Step::Close,
                1.. => Step::Again,
                0 if self.is_late => Step::Close,
                0 => Step::Wait,
            };
        }
        match gate::judge(&buffer[..bytes], &self.gate.is_token) {
            Verdict::Open { head_bytes, answer } => {
                if let Err(cap) = relay.check_room(self.is_kept) {
                    let mut answer = Vec::new();
                    Answer::refuse(caps::refusal(cap), Manner::default()).write(&mut answer);
                    return self.refuse(&answer);
                }
                let taken = net::recv(&self.socket, &mut buffer[..head_bytes], RecvFlags::DONTWAIT);
                let is_taken = taken.is_ok_and(|(bytes, _)| bytes == head_bytes);
                if is_taken && self.answer(answer) { Step::LetIn } else { Step::Close }
            }
            Verdict::Refuse { answer } => self.refuse(&answer),
            Verdict::NeedMore if self.is_late || self.has_hung_up => self.refuse(&gate::timed_out()),
            Verdict::NeedMore => Step::Wait,
        }
    }

    /// A fresh socket has room for all of it.
    fn answer(&self, answer: &[u8]) -> bool {
        net::send(&self.socket, answer, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) == Ok(answer.len())
    }

    fn refuse(&mut self, answer: &[u8]) -> Step {
        self.discards = Some(MAX_DISCARDS);
        let is_told = self.answer(answer) && net::shutdown(&self.socket, Shutdown::Write).is_ok();
        if is_told { Step::Again } else { Step::Close }
    }
}

pub(super) struct Callers {
    owner: u16,
    slab: Slab<Caller>,
    /// Those that may have a step to take.
    queue: VecDeque<usize>,
}

impl Callers {
    pub(super) fn new(owner: u16) -> Self {
        Self { owner, slab: Slab::new(), queue: VecDeque::new() }
    }

    pub(super) fn add(&mut self, reactor: &mut Reactor, socket: OwnedFd, gate: Rc<Gate>) {
        let (permit, is_kept) = match self.find_place(reactor) {
            Ok(place) => place,
            Err(cap) => {
                cap.report(None);
                return socket::reset_on_close(socket.as_fd());
            }
        };
        let (index, generation) = ((FIRST_INDEX + self.slab.vacant_key()) as u32, reactor.next_generation());
        let token = Token { kind: Kind::Listener, owner: self.owner, index, generation };
        reactor.watch(socket.as_fd(), token);
        let (is_queued, has_hung_up, is_late, discards) = Default::default();
        self.slab.insert(Caller {
            socket,
            token,
            gate,
            permit,
            is_kept,
            since: Instant::now(),
            is_queued,
            has_hung_up,
            is_late,
            discards,
        });
    }

    /// Also says whether the place is one of those that are kept.
    fn find_place(&mut self, reactor: &mut Reactor) -> Result<(Permit, bool), Cap> {
        let common = Permit::take(Rank::Common);
        if self.slab.len() >= if common.is_ok() { MAX_CALLERS } else { FEW_CALLERS }
            && let Some((oldest, _)) = self.slab.iter().min_by_key(|(_, caller)| caller.since)
        {
            self.close(reactor, oldest);
        }
        common.map(|permit| (permit, false)).or_else(|_| Ok((Permit::take(Rank::Visitor)?, true)))
    }

    pub(super) fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        let index = (completion.token.index as usize).wrapping_sub(FIRST_INDEX);
        let Some(caller) = self.slab.get_mut(index).filter(|caller| caller.token == completion.token) else {
            return;
        };
        let Ok(events) = completion.events else { return self.close(reactor, index) };
        caller.has_hung_up |= events.intersects(PollFlags::RDHUP | PollFlags::HUP | PollFlags::ERR);
        if !completion.continues {
            reactor.watch(caller.socket.as_fd(), caller.token);
        }
        if !std::mem::replace(&mut caller.is_queued, true) {
            self.queue.push_back(index);
        }
    }

    pub(super) fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(super) fn turn(&mut self, reactor: &mut Reactor, relay: &mut Relay<Wire>) {
        let mut buffer = Vec::new();
        for _ in 0..MAX_BATCH_SOCKETS {
            let Some(index) = self.queue.pop_front() else { return };
            buffer.resize(MAX_HEAD_BYTES, 0);
            let caller = &mut self.slab[index];
            let step = caller.step(&mut buffer, relay);
            caller.is_queued = matches!(step, Step::Again);
            match step {
                Step::Wait => {}
                Step::Again => self.queue.push_back(index),
                Step::Close => self.close(reactor, index),
                Step::LetIn => {
                    let Caller { socket, token, gate, permit, .. } = self.slab.remove(index);
                    // The relay may close the socket at once, and by then no queued operation may name it.
                    reactor.cancel(token);
                    reactor.flush();
                    relay.open_with(reactor, socket, &gate.authority, Some(permit));
                }
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slab.is_empty()
    }

    pub(super) fn sweep(&mut self, now: Instant) {
        for (index, caller) in self.slab.iter_mut().filter(|(_, caller)| now - caller.since >= CALLER_TIME) {
            caller.is_late = true;
            if !std::mem::replace(&mut caller.is_queued, true) {
                self.queue.push_back(index);
            }
        }
    }

    /// Closes the callers of a forward that is gone.
    pub(super) fn dismiss(&mut self, reactor: &mut Reactor, gate: &Rc<Gate>) {
        let its = self.slab.iter().filter(|(_, caller)| Rc::ptr_eq(&caller.gate, gate));
        Vec::from_iter(its.map(|(index, _)| index)).into_iter().for_each(|index| self.close(reactor, index));
    }

    fn close(&mut self, reactor: &mut Reactor, index: usize) {
        let caller = self.slab.remove(index);
        if caller.is_queued {
            self.queue.retain(|&other| other != index);
        }
        socket::finish_on_close(caller.socket.as_fd());
        reactor.cancel(caller.token);
        reactor.close(caller.socket);
    }
}
