//! What the relay is told about a connection that it borrows.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use ringway_http::{self as http, Exchange, Refusal};
use ringway_relay::loan::{Filter, Progress, Want};

pub(super) struct Http {
    pub(super) exchange: Box<Exchange>,
    /// The client has sent something since this was last taken.
    pub(super) has_heard: bool,
}

impl Http {
    pub(super) fn boxed(exchange: Box<Exchange>) -> Box<Self> {
        Box::new(Self { exchange, has_heard: false })
    }
}

/// Bytes both ways, as on a forward.
pub(super) struct Raw(pub(super) Excuse);

/// Why a raw connection was reset before the app could be dialled, if it was.
pub(crate) type Excuse = Arc<OnceLock<Refusal>>;

/// Does nothing unless it is [`Raw`].
pub(super) fn excuse(filter: &dyn Filter, refusal: impl FnOnce() -> Refusal) {
    if let Some(Raw(excuse)) = (filter as &dyn Any).downcast_ref() {
        excuse.get_or_init(refusal);
    }
}

/// Does nothing unless it is [`Http`].
pub(super) fn make_last(filter: &mut dyn Filter) {
    if let Some(Http { exchange, .. }) = (filter as &mut dyn Any).downcast_mut() {
        exchange.make_last();
    }
}

/// `None` if it was [`Raw`].
pub(super) fn exchange_of(filter: Box<dyn Filter>) -> Option<Box<Exchange>> {
    (filter as Box<dyn Any>).downcast::<Http>().ok().map(|filter| filter.exchange)
}

impl Filter for Http {
    fn outgoing(&self) -> &[u8] {
        self.exchange.outgoing()
    }

    fn consume_outgoing(&mut self, bytes: usize) {
        self.exchange.consume_outgoing(bytes);
    }

    fn socket_want(&self) -> Want {
        match self.exchange.request_want() {
            http::Want::Nothing => Want::Nothing,
            http::Want::Run(bytes) => Want::Run(bytes),
            http::Want::Copy(bytes) => Want::Copy(bytes),
        }
    }

    fn pass_from_socket(&mut self, bytes: usize) {
        self.has_heard = true;
        self.exchange.pass_request(bytes);
    }

    fn read_from_socket(&mut self, bytes: &[u8]) {
        self.has_heard = true;
        self.exchange.read_request(bytes);
    }

    fn stream_run(&self) -> u64 {
        self.exchange.response_run()
    }

    fn pass_from_stream(&mut self, bytes: usize) {
        self.exchange.pass_response(bytes);
    }

    fn read_from_stream(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        self.exchange.read_response(bytes, output)
    }

    fn kept_bytes(&self) -> usize {
        self.exchange.kept_bytes()
    }

    fn progress(&self) -> Progress {
        match self.exchange.progress() {
            http::Progress::Waiting => Progress::Waiting,
            http::Progress::Answering => Progress::Answering,
            http::Progress::Raw => Progress::Raw,
            http::Progress::Over { app_is_reusable } => {
                Progress::Over { stream_is_reusable: app_is_reusable }
            }
        }
    }
}

impl Filter for Raw {}
