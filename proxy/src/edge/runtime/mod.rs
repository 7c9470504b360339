//! Futures on a core's reactor. There is no tokio runtime on a core.

mod executor;
mod socket;
mod timer;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

pub(crate) use executor::Executor;
pub(super) use socket::Socket;
pub(super) use timer::Timer;

type Job = Pin<Box<dyn Future<Output = ()>>>;

/// What a task may ask of its executor.
#[derive(Clone, Default)]
pub(crate) struct Runtime(Rc<Services>);

#[derive(Default)]
struct Services {
    /// What the running task has spawned.
    spawned: RefCell<Vec<Job>>,
    timers: RefCell<timer::Timers>,
    reads: Allowance,
    writes: Allowance,
    /// Every socket receives into this, so that an idle one holds no buffer.
    scratch: RefCell<Vec<u8>>,
    spare: Cell<Vec<u8>>,
    is_draining: Cell<bool>,
}

impl Runtime {
    /// Starts a task, which ends with the same guest as the running one, if that has any.
    pub(super) fn spawn(&self, job: impl Future<Output = ()> + 'static) {
        self.0.spawned.borrow_mut().push(Box::pin(job));
    }

    /// An empty buffer that tasks share, so that an idle one holds none. A task that must wait keeps it.
    pub(super) fn spare(&self) -> &Cell<Vec<u8>> {
        &self.0.spare
    }

    pub(super) fn reads(&self) -> &Allowance {
        &self.0.reads
    }

    pub(super) fn writes(&self) -> &Allowance {
        &self.0.writes
    }

    pub(super) async fn sleep(&self, time: Duration) {
        let (mut timer, start) = (Timer::new(self), Instant::now());
        poll_fn(|cx| start.checked_add(time).map_or(Poll::Pending, |end| timer.poll_until(cx, end))).await
    }

    /// Whether clients are to leave. When that begins, each task that has a socket is woken.
    pub(super) fn is_draining(&self) -> bool {
        self.0.is_draining.get()
    }

    /// As [`within`](Self::within), for a task that has a socket. A drain leaves it `patience` at most.
    pub(super) async fn within_or_drained<T>(
        &self,
        time: Duration,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut work, mut timer, mut end) = (pin!(work), Timer::new(self), Instant::now().checked_add(time));
        poll_fn(|cx| {
            if let Poll::Ready(output) = work.as_mut().poll(cx) {
                return Poll::Ready(Some(output));
            }
            if self.is_draining() {
                end = end.into_iter().chain([Instant::now() + patience]).min();
            }
            end.map_or(Poll::Pending, |end| timer.poll_until(cx, end).map(|()| None))
        })
        .await
    }

    /// `None` if `work` takes longer than `time`.
    pub(super) async fn within<T>(&self, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut sleep) = (pin!(work), pin!(self.sleep(time)));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => sleep.as_mut().poll(cx).map(|()| None),
        })
        .await
    }
}

/// The bytes that the running task may still move before it must yield.
#[derive(Default)]
pub(super) struct Allowance(Cell<usize>);

impl Allowance {
    /// If nothing is left, the task goes to the back of the queue.
    pub(super) fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        if self.0.get() > 0 {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    pub(super) fn spend(&self, bytes: usize) {
        self.0.set(self.0.get().saturating_sub(bytes));
    }
}
