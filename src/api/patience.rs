//! How long the API waits for a slow caller, beyond the time that it has for a request.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use crate::limits::{CROWDED_REQUEST_TIMEOUT, MAX_API_CONNECTIONS};

/// The API's connections. While every place is taken, those that make no call give theirs up.
#[derive(Default)]
pub(super) struct Crowd {
    connections: Cell<usize>,
    filled: Notify,
}

/// One of them.
pub(super) struct Member<'a> {
    crowd: &'a Crowd,
    is_calling: watch::Sender<bool>,
    /// When it came, or its last authorised call ended.
    since: Cell<Instant>,
}

impl Crowd {
    pub fn join(&self) -> Member<'_> {
        self.connections.update(|connections| connections + 1);
        if self.is_full() {
            self.filled.notify_waiters();
        }
        Member { crowd: self, is_calling: watch::Sender::new(false), since: Cell::new(Instant::now()) }
    }

    fn is_full(&self) -> bool {
        self.connections.get() >= MAX_API_CONNECTIONS
    }
}

impl Member<'_> {
    pub fn begin_call(&self) {
        self.is_calling.send_replace(true);
    }

    /// A call that anybody may make earns no time.
    pub fn end_call(&self, was_authorised: bool) {
        if was_authorised {
            self.since.set(Instant::now());
        }
        self.is_calling.send_replace(false);
    }

    /// Returns when it must make way.
    pub async fn dismissed(&self) {
        let mut changes = self.is_calling.subscribe();
        loop {
            let is_calling = *changes.borrow_and_update();
            let needed = async {
                sleep_until(self.since.get() + CROWDED_REQUEST_TIMEOUT).await;
                while !self.crowd.is_full() {
                    self.crowd.filled.notified().await;
                }
            };
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                () = needed, if !is_calling => return,
            }
        }
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        self.crowd.connections.update(|connections| connections - 1);
    }
}

/// Fails a write that has made no progress for some time.
pub(super) struct WriteTimer<'a> {
    /// `None` is for ever.
    limit: &'a Cell<Option<Duration>>,
    stall: Option<Pin<Box<Sleep>>>,
}

impl<'a> WriteTimer<'a> {
    pub fn new(limit: &'a Cell<Option<Duration>>) -> Self {
        Self { limit, stall: None }
    }

    pub fn has_stalled(&self) -> bool {
        self.stall.is_some()
    }

    pub fn check<T>(&mut self, context: &mut Context<'_>, write: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let Some(limit) = self.limit.get().filter(|_| write.is_pending()) else {
            self.stall = None;
            return write;
        };
        ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}
