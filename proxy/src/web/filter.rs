//! What the relay is told about a connection that it borrows.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use ringway_http::{self as http, Exchange, Refusal};
use ringway_relay::loan::{Filter, Progress, Want};

pub(super) struct Http(pub(super) Box<Exchange>);

/// Bytes both ways, as on a forward.
pub(super) struct Raw(pub(super) Excuse);

/// Why a raw connection was reset before the app could be dialled, if it was.
pub(crate) type Excuse = Arc<OnceLock<Refusal>>;

/// Does nothing unless it is [`Raw`].
pub(super) fn excuse(filter: &dyn Filter, refusal: fn() -> Refusal) {
    if let Some(Raw(excuse)) = (filter as &dyn Any).downcast_ref() {
        excuse.get_or_init(refusal);
    }
}

/// Does nothing unless it is [`Http`].
pub(super) fn make_last(filter: &mut dyn Filter) {
    if let Some(Http(exchange)) = (filter as &mut dyn Any).downcast_mut() {
        exchange.make_last();
    }
}

/// `None` if it was [`Raw`].
pub(super) fn exchange_of(filter: Box<dyn Filter>) -> Option<Box<Exchange>> {
    (filter as Box<dyn Any>).downcast::<Http>().ok().map(|filter| filter.0)
}

impl Filter for Http {
    fn outgoing(&self) -> &[u8] {
        self.0.outgoing()
    }

    fn consume_outgoing(&mut self, bytes: usize) {
        self.0.consume_outgoing(bytes);
    }

    fn socket_want(&self) -> Want {
        match self.0.request_want() {
            http::Want::Nothing => Want::Nothing,
            http::Want::Run(bytes) => Want::Run(bytes),
            http::Want::Copy(bytes) => Want::Copy(bytes),
        }
    }

    fn pass_from_socket(&mut self, bytes: usize) {
        self.0.pass_request(bytes);
    }

    fn read_from_socket(&mut self, bytes: &[u8]) {
        self.0.read_request(bytes);
    }

    fn stream_run(&self) -> u64 {
        self.0.response_run()
    }

    fn pass_from_stream(&mut self, bytes: usize) {
        self.0.pass_response(bytes);
    }

    fn read_from_stream(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        self.0.read_response(bytes, output)
    }

    fn progress(&self) -> Progress {
        match self.0.progress() {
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
