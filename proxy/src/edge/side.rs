//! The two directions of a connection or a stream, in one task.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

/// Work that goes on beside other work, and whose outcome can wait.
pub(super) struct Side<'a, F: Future> {
    work: Pin<&'a mut F>,
    outcome: Option<F::Output>,
}

impl<'a, F: Future<Output: Copy>> Side<'a, F> {
    pub(super) fn new(work: Pin<&'a mut F>) -> Self {
        Self { work, outcome: None }
    }

    /// It may be asked again once it is ready.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<F::Output> {
        if self.outcome.is_none()
            && let Poll::Ready(outcome) = self.work.as_mut().poll(cx)
        {
            self.outcome = Some(outcome);
        }
        self.outcome.map_or(Poll::Pending, Poll::Ready)
    }

    /// Runs `main` to its end, and this for as long.
    pub(super) fn during<M: Future>(&mut self, mut main: Pin<&mut M>) -> impl Future<Output = M::Output> {
        poll_fn(move |cx| {
            let _ = self.poll(cx);
            main.as_mut().poll(cx)
        })
    }

    /// Runs this to its end, unless it has to wait and `poll_stop` is ready.
    pub(super) async fn finish<T>(
        &mut self,
        mut poll_stop: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Option<F::Output> {
        poll_fn(|cx| match self.poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
            Poll::Pending => poll_stop(cx).map(|_| None),
        })
        .await
    }
}
