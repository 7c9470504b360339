//! Tells API calls from `expose` requests on one connection, so that hyper reads only the first kind.
//!
//! The sorter follows each request's framing, and at the head of an `expose` shows hyper the end of the stream.
//! It guards nothing. If it cannot follow a request, hyper gets that and all the rest, and whatever hyper reads
//! goes past [`Access`](super::Access).

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use ringway_http::Body;
use ringway_http::head::measure_request;
use tokio::io::{AsyncRead, ReadBuf};

use crate::limits::{API_READ_BYTES, MAX_HEAD_BYTES};

pub(super) struct Sorter {
    /// Read from the client, and not yet by hyper.
    waiting: Vec<u8>,
    /// How many of those are known to be hyper's.
    cleared: usize,
    /// What follows them.
    next: Next,
    /// The data plane has declined the coming request, and must not be offered it again.
    is_declined: bool,
}

enum Next {
    /// Its first `seen` bytes are no whole head.
    Head {
        seen: usize,
    },
    Body(Body),
    Expose,
    Unknown,
}

impl Sorter {
    /// `returned` is what the data plane has read, if the connection comes back from there.
    pub fn new(returned: Vec<u8>) -> Self {
        Self {
            is_declined: !returned.is_empty(),
            waiting: returned,
            cleared: 0,
            next: Next::Head { seen: 0 },
        }
    }

    /// The bytes read from an `expose` request on, if hyper was stopped at one.
    pub fn into_expose(self) -> Option<Vec<u8>> {
        matches!(self.next, Next::Expose).then_some(self.waiting)
    }

    /// Whether it has a part of a request that hyper knows nothing of.
    pub fn holds_bytes(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether the last byte that was read from the client is the last of a request.
    pub fn is_at_request_end(&self) -> bool {
        self.waiting.is_empty() && matches!(&self.next, Next::Body(body) if body.is_done())
    }

    /// Gives at most the rest of one request, so it meets the next only when hyper asks for that.
    pub fn poll_read(
        &mut self,
        client: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.cleared == 0 && !matches!(self.next, Next::Expose) {
            if !self.waiting.is_empty() && self.advance() {
                continue;
            }
            let mut room = [0; API_READ_BYTES];
            let mut fresh = ReadBuf::new(&mut room);
            ready!(Pin::new(&mut *client).poll_read(context, &mut fresh))?;
            self.waiting.extend_from_slice(fresh.filled());
            if fresh.filled().is_empty() {
                (self.cleared, self.next) = (self.waiting.len(), Next::Unknown);
                break;
            }
        }
        let count = self.cleared.min(buffer.remaining());
        buffer.put_slice(&self.waiting[..count]);
        self.waiting.drain(..count);
        self.cleared -= count;
        Poll::Ready(Ok(()))
    }

    /// False if it needs more bytes.
    fn advance(&mut self) -> bool {
        match &mut self.next {
            Next::Head { seen } => {
                // A head that comes byte by byte is parsed once a line.
                let has_news = *seen == 0 || self.waiting[*seen..].contains(&b'\n');
                *seen = self.waiting.len();
                if !has_news && *seen <= MAX_HEAD_BYTES {
                    return false;
                }
                match measure_request(&self.waiting) {
                    Ok(None) if *seen <= MAX_HEAD_BYTES => return false,
                    Ok(Some(head)) if head.is_expose && !self.is_declined => self.next = Next::Expose,
                    Ok(Some(head)) => (self.cleared, self.next) = (head.head_bytes, Next::Body(head.body)),
                    // The data plane words its refusal, and logs it.
                    Err(_) if starts_as_expose(&self.waiting) && !self.is_declined => {
                        self.next = Next::Expose
                    }
                    Ok(None) | Err(_) => self.next = Next::Unknown,
                }
                self.is_declined = false;
            }
            Next::Body(body) if body.is_done() => self.next = Next::Head { seen: 0 },
            Next::Body(body) => match body.feed(&self.waiting, |_| {}) {
                Ok(count) => self.cleared = count,
                Err(_) => self.next = Next::Unknown,
            },
            Next::Unknown => self.cleared = self.waiting.len(),
            Next::Expose => {}
        }
        true
    }
}

fn starts_as_expose(request: &[u8]) -> bool {
    request.split(|&byte| byte == b' ').nth(1).is_some_and(ringway_http::is_expose)
}
