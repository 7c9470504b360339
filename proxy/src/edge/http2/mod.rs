//! HTTP/2 towards a client. Each stream is a task of its own, which speaks HTTP/1.1 to the front.

pub(super) mod answer;
mod census;
pub(super) mod flow;
pub(super) mod request;
mod stream;
mod websocket;
pub(super) mod wire;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use h2::server::{Builder, Connection, SendResponse};
use h2::{Reason, RecvStream};
use http::{Method, Request};
use ringway_http::Caller;
use ringway_relay::caps::{Cap, Streams};
use ringway_relay::pipe::Far;

use self::census::ResetCredit;
use self::flow::{Intake, Parcel};
use self::wire::{Transport, Wire};
use super::grpc;
use super::limits::{
    CONNECTION_WINDOW_BYTES, MAX_DECODED_HEAD_BYTES, MAX_IDLE_PIPES, MAX_RESET_BURST, MAX_STREAM_ERRORS,
    MAX_STREAM_TASKS, MAX_STREAMS, SMALL_FRAME_BUDGET, STREAM_WINDOW_BYTES,
};
use super::runtime::{Runtime, Socket, Timer};
use crate::caps::{self, Standing};
use crate::limits::drain_patience;
use crate::web::Desk;

pub(super) type Respond = SendResponse<Parcel>;

/// What the streams of one connection share.
pub(super) struct Client {
    pub(super) runtime: Runtime,
    pub(super) desk: Desk,
    pub(super) caller: Caller,
    pub(super) channels: grpc::Channels,
    idle_pipes: RefCell<Vec<Far>>,
    tasks: Cell<usize>,
    /// Streams that have been answered since the connection's task last looked.
    answered: Cell<u32>,
    connection: Waker,
}

impl Client {
    fn take_pipe(&self) -> Far {
        let mut idle = self.idle_pipes.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find(Far::is_quiet)
            .unwrap_or_else(|| self.desk.converse(&self.caller))
    }

    fn keep_pipe(&self, far: Far) {
        let mut idle = self.idle_pipes.borrow_mut();
        if idle.len() < MAX_IDLE_PIPES {
            idle.push(far);
        }
    }

    pub(super) fn note_answered(&self) {
        self.answered.set(self.answered.get().saturating_add(1));
    }
}

/// Counts a stream's task, however it ends.
struct Seat {
    client: Rc<Client>,
    _counted: Streams,
}

impl Seat {
    fn client(&self) -> &Client {
        &self.client
    }

    fn take(client: &Rc<Client>) -> Option<Self> {
        (client.tasks.get() < MAX_STREAM_TASKS).then(|| {
            client.tasks.update(|tasks| tasks + 1);
            Self { client: client.clone(), _counted: Streams::of(1) }
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.client.tasks.update(|tasks| tasks - 1);
        if self.client.tasks.get() == 0 {
            self.client.connection.wake_by_ref();
        }
    }
}

/// Serves a client from its preface on. `transport` is `socket`, or TLS on it.
pub(super) async fn serve(
    runtime: Runtime,
    socket: Socket,
    transport: Box<dyn Transport>,
    desk: Desk,
    caller: Caller,
) {
    let wire = Wire::to_client(&runtime, transport);
    let mut handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_header_list_size(MAX_DECODED_HEAD_BYTES)
        .max_pending_accept_reset_streams(MAX_RESET_BURST as usize)
        .max_local_error_reset_streams(Some(MAX_STREAM_ERRORS))
        .enable_connect_protocol()
        .handshake(wire.clone());
    let greeting = poll_fn(|cx| {
        let progress = Pin::new(&mut handshake).poll(cx);
        if progress.is_pending() {
            let _ = wire.poll_send(cx);
        }
        progress
    });
    let greeted = runtime.within_or_drained(desk.head_timeout(), drain_patience(true), greeting);
    let Some(Ok(connection)) = greeted.await else { return };

    let (timer, now) = (Timer::new(&runtime), Instant::now());
    let client = Rc::new(Client {
        runtime,
        desk,
        caller: Caller { is_http2: true, ..caller },
        channels: grpc::Channels::default(),
        idle_pipes: RefCell::default(),
        tasks: Cell::new(0),
        answered: Cell::new(0),
        connection: poll_fn(|cx| Poll::Ready(cx.waker().clone())).await,
    });
    let credit = ResetCredit::new(now);
    let mut server = Server { connection, wire, client, credit, timer, idle_since: None, stage: Stage::New };
    poll_fn(move |cx| server.poll(cx)).await;
    socket.close().await;
}

struct Server {
    connection: Connection<Wire, Parcel>,
    wire: Wire,
    client: Rc<Client>,
    credit: ResetCredit,
    timer: Timer,
    idle_since: Option<Instant>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// The client has made no request yet.
    New,
    Serving,
    /// It has been told to open no more streams.
    Draining,
    Leaving,
}

impl Server {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            while let Poll::Ready(accepted) = self.connection.poll_accept(cx) {
                let Some(Ok((request, respond))) = accepted else { return Poll::Ready(()) };
                self.start(cx, request, respond);
            }
            // Not before its first request, which few clients would repeat.
            if self.stage == Stage::Serving && self.client.runtime.is_draining() {
                self.connection.graceful_shutdown();
                (self.stage, self.idle_since) = (Stage::Draining, None);
                continue;
            }
            if let Poll::Ready(Err(_)) = self.wire.poll_send(cx) {
                return Poll::Ready(());
            }
            let reason = ready!(self.poll_limits(cx));
            // GOAWAY names the last stream that we took, so a client repeats one that crosses it.
            self.connection.abrupt_shutdown(reason);
            self.stage = Stage::Leaving;
        }
    }

    fn start(&mut self, cx: &mut Context<'_>, request: Request<RecvStream>, mut respond: Respond) {
        (self.stage, self.idle_since) = (self.stage.max(Stage::Serving), None);
        // The app is spared a request that was cancelled as it came.
        if respond.poll_reset(cx).is_ready() {
            return;
        }
        // Its next connection may find room.
        if matches!(self.client.desk.visit().standing(), Standing::Refused(_)) {
            self.connection.graceful_shutdown();
        }
        if Streams::is_full() {
            let (refusal, is_head) =
                (caps::refusal(Cap::Streams.report(None)), request.method() == Method::HEAD);
            let _ = answer::refuse(&mut respond, refusal, is_head);
            return;
        }
        let Some(seat) = Seat::take(&self.client) else { return respond.send_reset(Reason::REFUSED_STREAM) };
        let (head, body) = request.into_parts();
        let (runtime, body) = (&self.client.runtime, Intake::new(body));
        if websocket::is_asked_for(&head) {
            runtime.spawn(async move { _ = websocket::carry(seat.client(), head, body, respond).await });
        } else if grpc::is_call(&head) {
            runtime.spawn(async move { grpc::carry(seat.client(), head, body, respond).await });
        } else {
            let request = stream::Request::new(&head, body);
            runtime.spawn(async move { _ = stream::carry(seat.client(), request, respond).await });
        }
    }

    /// Ready when the client has passed a limit, with the reason to give it.
    fn poll_limits(&mut self, cx: &mut Context<'_>) -> Poll<Reason> {
        if self.stage == Stage::Leaving {
            return Poll::Pending;
        }
        self.credit.earn(self.client.answered.take());
        let resets = self.wire.take_resets();
        if resets > 0 && !self.credit.spend(resets, Instant::now()) {
            return Poll::Ready(Reason::ENHANCE_YOUR_CALM);
        }
        // No timeout ends a response under way.
        if self.client.tasks.get() > 0 || self.connection.has_streams() {
            return Poll::Pending;
        }
        let desk = &self.client.desk;
        let idle_timeout = match self.client.runtime.is_draining() {
            true => drain_patience(self.stage == Stage::New),
            false => desk.idle_timeout(),
        };
        let (since, timeout, reason) = match self.wire.head_began() {
            Some(began) => (began, desk.head_timeout(), Reason::ENHANCE_YOUR_CALM),
            None => (*self.idle_since.get_or_insert_with(Instant::now), idle_timeout, Reason::NO_ERROR),
        };
        since
            .checked_add(timeout)
            .map_or(Poll::Pending, |end| self.timer.poll_until(cx, end).map(|()| reason))
    }
}
