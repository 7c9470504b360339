//! Timers. The earliest is the core's deadline, so nothing ticks.

use std::collections::BTreeMap;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::Runtime;

/// A deadline, and a number that sets equal ones apart.
type Key = (Instant, u64);

#[derive(Default)]
pub(super) struct Timers {
    armed: BTreeMap<Key, Waker>,
    count: u64,
}

impl Timers {
    pub(super) fn earliest(&self) -> Option<Instant> {
        self.armed.first_key_value().map(|(key, _)| key.0)
    }

    pub(super) fn fire(&mut self, now: Instant) {
        while let Some(entry) = self.armed.first_entry().filter(|entry| entry.key().0 <= now) {
            entry.remove().wake();
        }
    }
}

/// One task's alarm.
pub(crate) struct Timer {
    runtime: Runtime,
    key: Option<Key>,
}

impl Timer {
    pub(crate) fn new(runtime: &Runtime) -> Self {
        Self { runtime: runtime.clone(), key: None }
    }

    /// A deadline may move. Putting it off costs nothing: the task is woken at the old one, and asks again.
    pub(crate) fn poll_until(&mut self, cx: &Context<'_>, deadline: Instant) -> Poll<()> {
        let now = Instant::now();
        if deadline <= now {
            return Poll::Ready(());
        }
        if !self.key.is_some_and(|(armed, _)| now < armed && armed <= deadline) {
            self.disarm();
            let mut timers = self.runtime.0.timers.borrow_mut();
            timers.count += 1;
            let key = *self.key.insert((deadline, timers.count));
            timers.armed.insert(key, cx.waker().clone());
        }
        Poll::Pending
    }

    fn disarm(&mut self) {
        if let Some(key) = self.key.take() {
            self.runtime.0.timers.borrow_mut().armed.remove(&key);
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.disarm();
    }
}
