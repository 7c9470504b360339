//! The two halves of a stream, with back-pressure.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use h2::{Reason, RecvStream, SendStream};
use http::HeaderMap;
use ringway_relay::caps::Held;
use tokio::sync::oneshot;

/// The peer has reset the stream, or its connection is over.
#[derive(Clone, Copy)]
pub(crate) struct Gone(pub(crate) Reason);

impl From<h2::Error> for Gone {
    fn from(error: h2::Error) -> Self {
        Self(
            error
                .reason()
                .filter(|_| error.is_reset() && error.is_remote())
                .unwrap_or(Reason::INTERNAL_ERROR),
        )
    }
}

/// Runs `work` until `poll_reset` is ready.
pub(crate) async fn unless<T>(
    mut poll_reset: impl FnMut(&mut Context<'_>) -> Poll<Result<Reason, h2::Error>>,
    work: impl Future<Output = T>,
) -> Result<T, Gone> {
    let mut work = pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => poll_reset(cx).map(|reset| Err(reset.map_or_else(Gone::from, Gone))),
    })
    .await
}

pub(crate) enum Piece {
    Data(Vec<u8>),
    End(Option<HeaderMap>),
}

/// What a peer sends.
///
/// Frames must be taken from `h2` as they come, also while nothing can be passed on: there each would cost far more
/// than its bytes. So whoever holds this waits only through it. The stream's window bounds what waits here.
pub(crate) struct Intake {
    stream: RecvStream,
    data: Vec<u8>,
    end: Option<Result<Option<HeaderMap>, Gone>>,
    /// The length of the last piece, which still counts against the window.
    lent_bytes: usize,
    held: Held,
}

impl Intake {
    pub(crate) fn new(stream: RecvStream) -> Self {
        let end = stream.is_end_stream().then_some(Ok(None));
        Self { stream, data: Vec::new(), end, lent_bytes: 0, held: Held::default() }
    }

    fn drain(&mut self, cx: &mut Context<'_>) {
        while self.end.is_none() {
            match self.stream.poll_data(cx) {
                Poll::Ready(Some(Ok(bytes))) => {
                    self.data.extend_from_slice(&bytes);
                    self.held.set(self.data.len() + self.lent_bytes);
                }
                Poll::Ready(Some(Err(error))) => self.end = Some(Err(error.into())),
                Poll::Ready(None) => match self.stream.poll_trailers(cx) {
                    Poll::Ready(trailers) => self.end = Some(trailers.map_err(Gone::from)),
                    Poll::Pending => return,
                },
                Poll::Pending => return,
            }
        }
    }

    /// Whether the stream is known to end, with no more data and no trailers.
    pub(crate) fn is_spent(&self) -> bool {
        self.data.is_empty() && matches!(self.end, Some(Ok(None)))
    }

    /// All the data that waits, or else the end. Asking says that the last piece has been passed on.
    pub(crate) async fn next(&mut self) -> Result<Piece, Gone> {
        if self.lent_bytes > 0 {
            let _ = self.stream.flow_control().release_capacity(std::mem::take(&mut self.lent_bytes));
            self.held.set(self.data.len());
        }
        poll_fn(|cx| {
            self.drain(cx);
            self.lent_bytes = self.data.len();
            match &mut self.end {
                _ if self.lent_bytes > 0 => Poll::Ready(Ok(Piece::Data(std::mem::take(&mut self.data)))),
                Some(Ok(trailers)) => Poll::Ready(Ok(Piece::End(trailers.take()))),
                Some(Err(gone)) => Poll::Ready(Err(*gone)),
                None => Poll::Pending,
            }
        })
        .await
    }

    /// Runs `work` to its end, and goes on taking frames.
    pub(crate) async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            self.drain(cx);
            work.as_mut().poll(cx)
        })
        .await
    }

    /// Runs `work`, unless it has to wait and the peer has gone.
    pub(crate) async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Gone> {
        let poll_reset = |cx: &mut Context<'_>| {
            self.drain(cx);
            if let Some(Err(Gone(reason))) = self.end { Poll::Ready(Ok(reason)) } else { Poll::Pending }
        };
        unless(poll_reset, work).await
    }

    /// Goes on taking frames that have nowhere to go, until the peer has gone.
    pub(crate) async fn hold(&mut self) {
        let _ = self.during(pending::<()>()).await;
    }
}

thread_local! {
    static PARCELS: Cell<usize> = const { Cell::new(0) };
}

/// Data for `h2`, which drops it when the last byte has been written.
pub(crate) struct Parcel {
    bytes: Bytes,
    _receipt: Option<oneshot::Sender<()>>,
    _held: Held,
}

impl Parcel {
    fn new(bytes: Bytes, receipt: Option<oneshot::Sender<()>>) -> Self {
        PARCELS.set(PARCELS.get() + 1);
        Self { _held: Held::of(bytes.len()), bytes, _receipt: receipt }
    }

    /// One that nobody waits for.
    pub(crate) fn last(bytes: Bytes) -> Self {
        Self::new(bytes, None)
    }

    /// Whether one is yet to be written on this core.
    pub(crate) fn any_waits() -> bool {
        PARCELS.get() > 0
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        PARCELS.set(PARCELS.get() - 1);
    }
}

impl Buf for Parcel {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

/// What we send to a peer.
///
/// `h2` is given one parcel at a time. So a stalled stream holds one, reserves none of the connection's window that
/// it cannot use, and a reset, which empties the stream's queue in `h2`, overtakes no data.
pub(crate) struct Outlet(SendStream<Parcel>);

impl Outlet {
    pub(crate) fn new(stream: SendStream<Parcel>) -> Self {
        Self(stream)
    }

    /// Returns when `bytes` have been written to the connection.
    pub(crate) async fn send(&mut self, bytes: Bytes) -> Result<(), Gone> {
        if !bytes.is_empty() {
            let (receipt, mut written) = oneshot::channel();
            self.0.send_data(Parcel::new(bytes, Some(receipt)), false)?;
            let _ = self.during(Pin::new(&mut written)).await?;
        }
        Ok(())
    }

    /// Ends the stream, after `bytes`.
    pub(crate) fn finish(&mut self, bytes: Bytes, trailers: Option<HeaderMap>) -> Result<(), Gone> {
        if !bytes.is_empty() || trailers.is_none() {
            self.0.send_data(Parcel::last(bytes), trailers.is_none())?;
        }
        Ok(trailers.map_or(Ok(()), |trailers| self.0.send_trailers(trailers))?)
    }

    pub(crate) fn reset(&mut self, reason: Reason) {
        self.0.send_reset(reason);
    }

    /// Runs `work`, unless it has to wait and the peer has gone.
    pub(crate) async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Gone> {
        unless(|cx| self.0.poll_reset(cx), work).await
    }
}
