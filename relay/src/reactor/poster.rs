//! Completions that come from a thread, this one or another, and not from the kernel.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::event::PollFlags;

use super::{Completion, Token};
use crate::doorbell::Doorbell;

/// It makes a system call only to wake a reactor that sleeps. Callers post only when something has changed, which
/// bounds the queue.
#[derive(Clone)]
pub struct Poster(Arc<Posts>);

struct Posts {
    queue: Mutex<Vec<Completion>>,
    has_any: AtomicBool,
    is_asleep: AtomicBool,
    doorbell: Doorbell,
}

impl Poster {
    pub(super) fn new() -> io::Result<Self> {
        let (queue, has_any, is_asleep) = Default::default();
        Ok(Self(Arc::new(Posts { queue, has_any, is_asleep, doorbell: Doorbell::new()? })))
    }

    /// Has the reactor give a completion for `token`, with no events.
    pub fn post(&self, token: Token) {
        self.post_events(token, PollFlags::empty());
    }

    pub(crate) fn post_events(&self, token: Token, events: PollFlags) {
        self.queue().push(Completion { token, events: Ok(events), continues: true });
        self.0.has_any.store(true, SeqCst);
        if self.0.is_asleep.load(SeqCst) && self.0.is_asleep.swap(false, SeqCst) {
            self.0.doorbell.ring();
        }
    }

    pub(super) fn doorbell(&self) -> &Doorbell {
        &self.0.doorbell
    }

    pub(super) fn take(&self, completions: &mut VecDeque<Completion>) {
        if self.0.has_any.load(SeqCst) {
            self.0.has_any.store(false, SeqCst);
            completions.extend(self.queue().drain(..));
        }
    }

    /// From now on a post rings the doorbell. False if one waits already.
    pub(super) fn fall_asleep(&self) -> bool {
        self.0.is_asleep.store(true, SeqCst);
        !self.0.has_any.load(SeqCst)
    }

    pub(super) fn wake_up(&self) {
        self.0.is_asleep.store(false, SeqCst);
    }

    fn queue(&self) -> MutexGuard<'_, Vec<Completion>> {
        self.0.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
