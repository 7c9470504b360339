//! HTTP/2 connections to apps. Each belongs to one client's connection, one guest and one port.
//!
//! The app is as hostile as any client, and has the same bounds. Calls that it is not ready for wait here, where a
//! cancelled one leaves nothing behind, and not in the queues of `h2`.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use h2::Reason;
use h2::client::{Builder, Connection, ResponseFuture, SendRequest};
use http::Request;
use ringway_http::limits::MAX_HEAD_BYTES;
use ringway_http::{Place, Refusal};
use ringway_relay::limits::RESET_GRACE;
use tokio::sync::Notify;

use crate::edge::http2::Client;
use crate::edge::http2::flow::{Outlet, Parcel};
use crate::edge::http2::wire::Wire;
use crate::edge::limits::{
    CONNECTION_WINDOW_BYTES, MAX_GRPC_CHANNELS, MAX_STREAM_ERRORS, MAX_UNSENT_CALLS, SMALL_FRAME_BUDGET,
    STREAM_WINDOW_BYTES,
};
use crate::edge::pipe::Pipe;
use crate::edge::runtime::Runtime;
use crate::web::Excuse;

type Target = (Place, u16);

/// The most recently used is last. One that is retired from here lasts as long as its calls.
#[derive(Default)]
pub(crate) struct Channels(RefCell<Vec<Rc<Channel>>>);

struct Channel {
    target: Target,
    sender: SendRequest<Parcel>,
    calls: Cell<usize>,
    /// Calls that have ended since the app last took all that we had for it.
    unsent_calls: Cell<usize>,
    has_served: Cell<bool>,
    is_over: Cell<bool>,
    is_heard: Rc<Cell<bool>>,
    excuse: Excuse,
    changed: Notify,
    driver: Cell<Option<Waker>>,
}

/// A call's place on a channel.
pub(super) struct Call(Rc<Channel>);

impl Channels {
    pub(super) async fn open(
        &self,
        client: &Client,
        target: Target,
        request: Request<()>,
        is_bodiless: bool,
    ) -> Result<(Call, ResponseFuture, Outlet), Refusal> {
        let channel = loop {
            let channel = match self.take(target) {
                Some(channel) => channel,
                None => Channel::dial(client, target).await?,
            };
            self.keep(channel.clone());
            match channel.wait_for_room().await {
                Ok(()) => break channel,
                // A server that has served calls and now leaves has not seen this one.
                Err(_) if channel.has_served.get() => {}
                Err(error) => return Err(channel.explain(&error)),
            }
        };
        let sent = channel.sender.clone().send_request(request, is_bodiless);
        let (answer, stream) = sent.map_err(|error| channel.explain(&error))?;
        channel.calls.update(|calls| calls + 1);
        channel.has_served.set(true);
        Ok((Call(channel), answer, Outlet::new(stream)))
    }

    fn take(&self, target: Target) -> Option<Rc<Channel>> {
        let mut channels = self.0.borrow_mut();
        channels.retain(|channel| channel.check().is_ok());
        channels.iter().position(|channel| channel.target == target).map(|index| channels.remove(index))
    }

    fn keep(&self, channel: Rc<Channel>) {
        let mut channels = self.0.borrow_mut();
        if channels.len() == MAX_GRPC_CHANNELS {
            channels.remove(0);
        }
        channels.push(channel);
    }
}

impl Channel {
    async fn dial(client: &Client, target @ (place, port): Target) -> Result<Rc<Self>, Refusal> {
        let excuse = Excuse::default();
        let pipe = Pipe::new(&client.runtime, client.desk.dial(place, port, excuse.clone()));
        let is_heard = pipe.is_heard.clone();
        let wire = Wire::to_app(&client.runtime, Box::new(pipe));
        // This only gathers our preface, so it does not wait.
        let (sender, connection) = Builder::new()
            .enable_push(false)
            // No call goes out before the app's SETTINGS, which show that it speaks HTTP/2 and how many it takes.
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .data_frame_budget(SMALL_FRAME_BUDGET)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_local_error_reset_streams(Some(MAX_STREAM_ERRORS))
            .handshake(wire.clone())
            .await
            .map_err(Refusal::bad_answer)?;
        let channel = Rc::new(Self {
            target,
            sender,
            calls: Cell::new(0),
            unsent_calls: Cell::new(0),
            has_served: Cell::new(false),
            is_over: Cell::new(false),
            is_heard,
            excuse,
            changed: Notify::new(),
            driver: Cell::new(None),
        });
        let driver = Driver { connection, wire, channel: Rc::downgrade(&channel) };
        client.runtime.spawn(driver.run(client.runtime.clone()));
        Ok(channel)
    }

    /// Fails once the app has sent GOAWAY, or the connection is over.
    fn check(&self) -> Result<(), h2::Error> {
        match self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Err(error)) => Err(error),
            _ if self.is_over.get() => Err(Reason::INTERNAL_ERROR.into()),
            _ => Ok(()),
        }
    }

    async fn wait_for_room(&self) -> Result<(), h2::Error> {
        loop {
            self.check()?;
            let most = self.sender.current_max_send_streams();
            if self.calls.get() < most && self.unsent_calls.get() < MAX_UNSENT_CALLS {
                return Ok(());
            }
            self.changed.notified().await;
        }
    }

    fn wake_driver(&self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    fn explain(&self, error: &h2::Error) -> Refusal {
        if let Some(refusal) = self.excuse.get() {
            refusal.clone()
        } else if !self.is_heard.get() {
            Refusal::nothing_listens(self.target.1, &[])
        } else if error.is_library() {
            Refusal {
                remediation: "Check that a gRPC server without TLS listens on this port.".into(),
                ..Refusal::bad_answer("it is not valid HTTP/2")
            }
        } else {
            Refusal::no_answer()
        }
    }
}

impl Call {
    pub(super) fn explain(&self, error: &h2::Error) -> Refusal {
        self.0.explain(error)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.0.calls.update(|calls| calls - 1);
        self.0.unsent_calls.update(|calls| calls + 1);
        // It tells those who wait.
        self.0.wake_driver();
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.wake_driver();
    }
}

/// The task that runs a channel's connection.
struct Driver {
    connection: Connection<Wire, Parcel>,
    wire: Wire,
    channel: Weak<Channel>,
}

impl Driver {
    async fn run(mut self, runtime: Runtime) {
        let is_released = poll_fn(|cx| match self.poll(cx) {
            Poll::Ready(()) => Poll::Ready(false),
            Poll::Pending if self.channel.strong_count() == 0 => Poll::Ready(true),
            Poll::Pending => Poll::Pending,
        });
        if is_released.await {
            // `h2` now says goodbye, if the app will hear it.
            runtime.within(RESET_GRACE, poll_fn(|cx| self.poll(cx))).await;
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let progress = Pin::new(&mut self.connection).poll(cx).map(drop);
        let is_sent = self.wire.poll_send(cx).is_ready();
        if let Some(channel) = self.channel.upgrade() {
            if is_sent {
                channel.unsent_calls.set(0);
            }
            channel.driver.set(Some(cx.waker().clone()));
            channel.changed.notify_waiters();
        }
        progress
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Some(channel) = self.channel.upgrade() {
            channel.is_over.set(true);
            channel.changed.notify_waiters();
        }
    }
}
