//! Runs one core's tasks.
//!
//! A task may own one socket. Whatever the ring reports of it wakes that task, and it is closed when the task ends.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use ringway_relay::{Completion, Kind, Poster, Reactor, Token};
use slab::Slab;

use super::{Job, Runtime, Socket};
use crate::edge::limits::{READ_BYTES_PER_POLL, TURN_TIME, WRITE_BYTES_PER_POLL};

/// A token's `owner` says whether it comes from a task's waker, or from the poll of its socket.
const WAKER: u16 = 0;
const SOCKET: u16 = 1;

struct Bell {
    poster: Poster,
    token: Token,
    /// The task will run, so there is no need to post.
    has_rung: AtomicBool,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.has_rung.swap(true, Ordering::AcqRel) {
            self.poster.post(self.token);
        }
    }
}

struct Task {
    job: Job,
    bell: Arc<Bell>,
    waker: Waker,
    socket: Option<Socket>,
    /// The guest that it ends with.
    guest: Option<u64>,
    is_queued: bool,
}

pub(crate) struct Executor {
    runtime: Runtime,
    poster: Poster,
    tasks: Slab<Task>,
    queue: VecDeque<Token>,
}

impl Executor {
    pub(crate) fn new(poster: Poster) -> Self {
        let (runtime, tasks, queue) = Default::default();
        Self { runtime, poster, tasks, queue }
    }

    /// Starts a task that owns `socket`, from which `read` has been taken already.
    pub(crate) fn serve<F: Future<Output = ()> + 'static>(
        &mut self,
        reactor: &mut Reactor,
        (socket, read): (OwnedFd, Vec<u8>),
        guest: Option<u64>,
        job: impl FnOnce(Runtime, Socket) -> F,
    ) {
        let socket = Socket::new(&self.runtime, socket, read);
        let job = Box::pin(job(self.runtime.clone(), socket.clone()));
        if let Some(task) = self.add(reactor, job, guest) {
            socket.watch(reactor, Token { owner: SOCKET, ..task.bell.token });
            task.socket = Some(socket);
        }
    }

    /// Drops the job if tokens have run out.
    fn add(&mut self, reactor: &mut Reactor, job: Job, guest: Option<u64>) -> Option<&mut Task> {
        let entry = Some(self.tasks.vacant_entry()).filter(|entry| entry.key() < Token::MAX_INDEXES)?;
        let (index, generation) = (entry.key() as u32, reactor.next_generation());
        let token = Token { kind: Kind::Task, owner: WAKER, index, generation };
        let bell = Arc::new(Bell { poster: self.poster.clone(), token, has_rung: AtomicBool::new(true) });
        self.queue.push_back(token);
        Some(entry.insert(Task {
            job,
            waker: bell.clone().into(),
            bell,
            socket: None,
            guest,
            is_queued: true,
        }))
    }

    pub(crate) fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        let Some(task) = find(&mut self.tasks, completion.token) else { return };
        if let (SOCKET, Some(socket)) = (completion.token.owner, &task.socket) {
            socket.note(completion.events);
            if !completion.continues && completion.events.is_ok() {
                socket.watch(reactor, completion.token);
            }
        }
        if !std::mem::replace(&mut task.is_queued, true) {
            task.bell.has_rung.store(true, Ordering::Release);
            self.queue.push_back(task.bell.token);
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.tasks.iter().any(|(_, task)| task.socket.as_ref().is_some_and(Socket::is_sending))
    }

    /// Tells the tasks that their clients are to leave, and says whether all have.
    pub(crate) fn drain(&mut self) -> bool {
        let mut clients = self.tasks.iter().filter(|(_, task)| task.socket.is_some());
        if !self.runtime.0.is_draining.replace(true) {
            clients.clone().for_each(|(_, task)| task.waker.wake_by_ref());
        }
        clients.next().is_none()
    }

    /// Runs tasks for a bounded time, and says whether there were any.
    pub(crate) fn turn(&mut self, reactor: &mut Reactor) -> bool {
        if !self.has_work() {
            return false;
        }
        let end = Instant::now() + TURN_TIME;
        while let Some(token) = self.queue.pop_front() {
            self.run(reactor, token);
            if self.has_work() && Instant::now() >= end {
                break;
            }
        }
        true
    }

    fn run(&mut self, reactor: &mut Reactor, token: Token) {
        let Some(task) = find(&mut self.tasks, token) else { return };
        task.is_queued = false;
        // A swap, so that we see what was written by a waker that found the bell rung.
        task.bell.has_rung.swap(false, Ordering::AcqRel);
        self.runtime.reads().0.set(READ_BYTES_PER_POLL);
        self.runtime.writes().0.set(WRITE_BYTES_PER_POLL);
        let (guest, mut cx) = (task.guest, Context::from_waker(&task.waker));
        let outcome = catch_unwind(AssertUnwindSafe(|| task.job.as_mut().poll(&mut cx)));
        if outcome.is_err() {
            tracing::error!("a TLS or HTTP/2 connection is dropped, because its task has panicked");
        }
        if !matches!(outcome, Ok(Poll::Pending)) {
            self.remove(reactor, token.index as usize);
        }
        let mut spawned = self.runtime.0.spawned.take();
        for job in spawned.drain(..) {
            self.add(reactor, job, guest);
        }
        self.runtime.0.spawned.replace(spawned);
    }

    fn remove(&mut self, reactor: &mut Reactor, index: usize) {
        let Task { job, bell, socket, .. } = self.tasks.remove(index);
        bell.has_rung.store(true, Ordering::Release);
        // After a panic, `h2` panics again when a handle on the same connection is dropped.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(job)));
        if let Some(socket) = socket {
            socket.release(reactor, Token { owner: SOCKET, ..bell.token });
        }
    }

    /// Ends the tasks whose guest `is_gone` picks. Their connections are reset.
    pub(crate) fn end(&mut self, reactor: &mut Reactor, is_gone: impl Fn(Option<u64>) -> bool) {
        let gone: Vec<_> =
            self.tasks.iter().filter(|(_, task)| is_gone(task.guest)).map(|(i, _)| i).collect();
        gone.into_iter().for_each(|index| self.remove(reactor, index));
        reactor.flush();
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.runtime.0.timers.borrow().earliest()
    }

    pub(crate) fn on_deadline(&mut self, now: Instant) {
        self.runtime.0.timers.borrow_mut().fire(now);
    }
}

fn find(tasks: &mut Slab<Task>, token: Token) -> Option<&mut Task> {
    tasks.get_mut(token.index as usize).filter(|task| task.bell.token.generation == token.generation)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::{pending, poll_fn};
    use std::io::Read;
    use std::os::unix::net::UnixStream;
    use std::rc::Rc;
    use std::time::Duration;

    use ringway_relay::{RingSize, Worker};

    use super::*;

    /// Runs until `is_done`, and counts the turns that had work.
    struct Bench {
        executor: Executor,
        is_done: Rc<Cell<bool>>,
        turns: usize,
    }

    impl Worker for Bench {
        fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
            self.executor.on_completion(reactor, completion);
        }

        fn turn(&mut self, reactor: &mut Reactor) -> bool {
            let worked = self.executor.turn(reactor);
            self.turns += usize::from(worked);
            worked
        }

        fn prepare_to_sleep(&mut self) -> bool {
            !self.executor.has_work()
        }

        fn deadline(&self) -> Option<Instant> {
            self.executor.deadline()
        }

        fn on_deadline(&mut self, _: &mut Reactor, now: Instant) {
            self.executor.on_deadline(now);
        }

        fn is_finished(&self) -> bool {
            self.is_done.get()
        }
    }

    /// Runs `job` on a socket until it raises its flag, and returns the socket's peer too.
    fn run<F: Future<Output = ()> + 'static>(
        job: impl FnOnce(Runtime, Rc<Cell<bool>>) -> F,
    ) -> (Bench, UnixStream) {
        let mut reactor = Reactor::new(RingSize::Small).unwrap();
        let mut bench =
            Bench { executor: Executor::new(reactor.poster().unwrap()), is_done: Rc::default(), turns: 0 };
        let ((ours, peer), is_done) = (UnixStream::pair().unwrap(), bench.is_done.clone());
        bench
            .executor
            .serve(&mut reactor, (ours.into(), Vec::new()), None, |runtime, _| job(runtime, is_done));
        ringway_relay::run(&mut reactor, &mut bench);
        (bench, peer)
    }

    #[test]
    fn a_panic_costs_its_own_connection_and_no_other_task() {
        let (bench, mut peer) = run(async |runtime, is_done| {
            let clock = runtime.clone();
            runtime.spawn(async move {
                clock.sleep(Duration::from_millis(1)).await;
                is_done.set(true);
            });
            panic!("on purpose");
        });
        assert!(bench.executor.tasks.is_empty());
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
    }

    #[test]
    fn a_task_that_always_has_work_lets_timers_and_other_threads_in() {
        let (bench, _peer) = run(async |runtime, is_done| {
            let greedy = runtime.clone();
            runtime.spawn(poll_fn(move |cx| {
                loop {
                    std::task::ready!(greedy.reads().poll(cx));
                    greedy.reads().spend(100);
                }
            }));
            runtime.sleep(Duration::from_millis(1)).await;
            let (sender, receiver) = tokio::sync::oneshot::channel();
            std::thread::spawn(|| sender.send(true));
            is_done.set(receiver.await.unwrap());
        });
        assert_eq!(bench.executor.tasks.len(), 1);
    }

    #[test]
    fn waiting_takes_no_turns_and_a_dropped_timer_leaves_no_deadline() {
        let (bench, _peer) = run(async |runtime, is_done| {
            let wait = runtime.within(Duration::from_millis(100), pending::<()>());
            is_done.set(runtime.within(Duration::from_secs(1000), wait).await == Some(None));
        });
        // To start, for the socket's first event, and for the timer.
        assert!(bench.turns <= 3 && bench.deadline().is_none(), "{} turns", bench.turns);
    }
}
