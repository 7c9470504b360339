//! The loop of a data-plane thread: work, poll a little, sleep.

use std::time::Instant;

use crate::caps;
use crate::pacer::Pacer;
use crate::reactor::{Completion, Reactor};

/// What a thread does between waits.
pub trait Worker {
    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion);

    /// Does a bounded share of the work that is ready, and says whether there was any.
    fn turn(&mut self, reactor: &mut Reactor) -> bool;

    /// Makes sure that new work will post a completion. False if there is work already.
    fn prepare_to_sleep(&mut self) -> bool;

    /// When `on_deadline` is next due.
    fn deadline(&self) -> Option<Instant>;

    fn on_deadline(&mut self, reactor: &mut Reactor, now: Instant);

    fn is_finished(&self) -> bool;
}

/// Drives `worker` until it is finished.
pub fn run(reactor: &mut Reactor, worker: &mut impl Worker) {
    let mut pacer = Pacer::new(Instant::now());
    caps::allow_drift(true);
    while !worker.is_finished() {
        let mut worked = false;
        for _ in 0..reactor.gather() {
            let Some(completion) = reactor.next_completion() else { break };
            worker.on_completion(reactor, completion);
            worked = true;
        }
        worked |= worker.turn(reactor);

        let now = Instant::now();
        if worker.deadline().is_some_and(|deadline| deadline <= now) {
            worker.on_deadline(reactor, now);
        } else if worked {
            pacer.note_work(now);
            if reactor.end_turn(now) && pacer.may_make_way(now) {
                std::thread::yield_now();
                pacer.note_way_made(Instant::now());
            }
        } else if pacer.should_poll(now) {
            // Spinning would keep the client or the app, which may share this CPU, from making the next event.
            std::thread::yield_now();
            pacer.note_return(Instant::now());
        } else if worker.prepare_to_sleep() {
            caps::give_back_drift();
            reactor.sleep(worker.deadline().map(|deadline| deadline.saturating_duration_since(now)));
            pacer.note_return(Instant::now());
        }
    }
    caps::allow_drift(false);
    reactor.flush();
}
