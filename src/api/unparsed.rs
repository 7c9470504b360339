//! The error envelope for a request that does not parse as HTTP.
//!
//! hyper answers such a request itself, with no body, and has no setting to change that. So its answer is
//! dropped on the way out, and ours is sent once hyper has returned the error.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::tcp::{ReadHalf, WriteHalf};

use super::patience::WriteTimer;
use super::sorter::Sorter;
use crate::error::{Code, Error};
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS};

/// hyper's own answers are shorter than this.
const MAX_BARE_BYTES: usize = 160;

/// What comes from a client.
pub(super) struct Inflow<'a> {
    pub stream: ReadHalf<'a>,
    pub sorter: Sorter,
}

/// A connection as hyper sees it.
pub(super) struct Filtered<'a, 'b> {
    inflow: &'b RefCell<Inflow<'a>>,
    stream: WriteHalf<'a>,
    timer: WriteTimer<'b>,
    /// Nothing has been written since the last flush, so the next write starts a message.
    flushed: bool,
    dropped: bool,
}

impl<'a, 'b> Filtered<'a, 'b> {
    pub fn new(inflow: &'b RefCell<Inflow<'a>>, stream: WriteHalf<'a>, timer: WriteTimer<'b>) -> Self {
        Self { inflow, stream, timer, flushed: true, dropped: false }
    }

    /// Whether a write has waited, and has not gone on.
    pub fn has_stalled(&self) -> bool {
        self.timer.has_stalled()
    }

    /// Sends the envelope for `error`, if hyper meant to answer it.
    pub async fn answer(mut self, error: &hyper::Error) -> io::Result<()> {
        if !self.dropped {
            return Ok(());
        }
        let error = if error.is_parse_too_large() {
            head_too_large()
        } else {
            Error::invalid(
                format!("the request is not HTTP/1.1: {error}"),
                "Use plain HTTP/1.1, without TLS.",
            )
        };
        refuse(&mut self.stream, &error).await
    }
}

/// Sends `error` as a connection's last answer.
pub(super) async fn refuse(stream: &mut (impl AsyncWrite + Unpin), error: &Error) -> io::Result<()> {
    let (status, body) = (StatusCode::from(error.code), error.envelope().to_string());
    let head =
        format!("content-type: application/json\r\ncontent-length: {}\r\nconnection: close", body.len());
    stream.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}").as_bytes()).await
}

pub(super) fn head_too_large() -> Error {
    let cause = format!("the request's head is over {MAX_HEAD_BYTES} bytes or {MAX_HEADERS} headers");
    Code::HeadersTooLarge.because(cause, "Send fewer or shorter headers.")
}

/// A refusal with no body, which none of our routes gives.
fn is_bare_refusal(message: &[u8]) -> bool {
    message.len() <= MAX_BARE_BYTES
        && str::from_utf8(message)
            .is_ok_and(|text| text.starts_with("HTTP/1.1 4") && text.contains("\ncontent-length: 0\r"))
}

impl AsyncRead for Filtered<'_, '_> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Inflow { stream, sorter } = &mut *self.inflow.borrow_mut();
        sorter.poll_read(stream, context, buffer)
    }
}

impl AsyncWrite for Filtered<'_, '_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.flushed && is_bare_refusal(bytes) {
            self.dropped = true;
            return Poll::Ready(Ok(bytes.len()));
        }
        let write = Pin::new(&mut self.stream).poll_write(context, bytes);
        let written = ready!(self.timer.check(context, write));
        self.flushed = false;
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.flushed = true;
        Poll::Ready(Ok(()))
    }

    /// Left to the stream's owner, which may have more to send.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
