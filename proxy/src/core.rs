//! One data-plane thread: its guests, the front that serves HTTP for them, the edge's tasks, and its errands.

use std::os::fd::AsFd;
use std::time::Instant;

use ringway_relay::{Completion, Kind, Poster, Reactor, Token, Worker};

use crate::edge::Executor;
use crate::mailbox::{GuestId, Inbox};
use crate::sandboxes::Sandboxes;
use crate::web::{FRONT, Front};

/// Errands run between two turns.
const ERRANDS_PER_TURN: usize = 64;

pub(crate) struct Core {
    inbox: Inbox,
    has_mail: bool,
    pub(crate) sandboxes: Sandboxes,
    /// Once the proxy has been told to serve HTTP.
    pub(crate) front: Option<Front>,
    pub(crate) tasks: Executor,
    is_stopped: bool,
}

impl Core {
    pub(crate) fn new(reactor: &mut Reactor, poster: Poster, inbox: Inbox) -> Self {
        reactor.watch(inbox.doorbell.as_fd(), Token::only(Kind::Doorbell));
        let (sandboxes, tasks) = (Sandboxes::default(), Executor::new(poster));
        Self { inbox, has_mail: false, sandboxes, front: None, tasks, is_stopped: false }
    }

    pub(crate) fn remove(&mut self, reactor: &mut Reactor, id: GuestId) {
        let Some(mut sandbox) = self.sandboxes.remove(id) else { return };
        sandbox.close(reactor);
        self.tasks.end(reactor, |guest| guest == Some(id.0));
        if let Some(front) = &mut self.front {
            front.take_back(&mut sandbox);
            front.forget_guest(reactor, &mut self.sandboxes, id);
            reactor.flush();
        }
    }

    pub(crate) fn stop(&mut self, reactor: &mut Reactor) {
        self.sandboxes.ids().into_iter().for_each(|id| self.remove(reactor, id));
        self.tasks.end(reactor, |_| true);
        self.front.take().into_iter().for_each(|front| front.close(reactor));
        self.is_stopped = true;
    }

    fn run_errands(&mut self, reactor: &mut Reactor) {
        for _ in 0..ERRANDS_PER_TURN {
            match self.inbox.errands.try_recv() {
                Ok(errand) => errand(self, reactor),
                Err(_) => return self.has_mail = false,
            }
        }
    }
}

impl Worker for Core {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        if completion.token.kind == Kind::Doorbell {
            self.has_mail = true;
            if !completion.continues {
                reactor.watch(self.inbox.doorbell.as_fd(), completion.token);
            }
        } else if completion.token.kind == Kind::Task {
            self.tasks.on_completion(reactor, completion);
        } else if let Some(front) = self.front.as_mut().filter(|_| completion.token.owner == FRONT) {
            front.on_completion(reactor, &mut self.sandboxes, completion);
        } else if let Some(sandbox) = self.sandboxes.wake(completion.token.owner.into()) {
            sandbox.on_completion(reactor, completion);
        }
    }

    fn turn(&mut self, reactor: &mut Reactor) -> bool {
        let mut worked = self.has_mail;
        if self.has_mail {
            self.run_errands(reactor);
        }
        worked |= self.tasks.turn(reactor);
        worked |= self.front.as_mut().is_some_and(|front| front.turn(reactor, &mut self.sandboxes));
        worked |= self.sandboxes.turn(reactor, |sandbox| {
            self.front.iter_mut().for_each(|front| front.take_back(sandbox));
        });
        if worked {
            self.sandboxes.count_round();
        }
        worked
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.sandboxes.prepare_to_sleep()
    }

    fn deadline(&self) -> Option<Instant> {
        let front = self.front.as_ref().and_then(Front::deadline);
        [self.sandboxes.deadline(), front, self.tasks.deadline()].into_iter().flatten().min()
    }

    fn on_deadline(&mut self, reactor: &mut Reactor, now: Instant) {
        self.sandboxes.on_deadline(reactor, now);
        self.tasks.on_deadline(now);
        self.front.iter_mut().for_each(|front| front.on_deadline(reactor, &mut self.sandboxes, now));
    }

    fn is_finished(&self) -> bool {
        self.is_stopped
    }
}
