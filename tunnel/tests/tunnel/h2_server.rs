//! We open streams, and the `h2` crate serves them.

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, RecvStream};
use http::{Method, Request, Response};
use ringway_tunnel::{Code, Connection, Event, OpenError};
use tokio::sync::{mpsc, oneshot};

use crate::noise;
use crate::wire::{Theirs, Wire, scenario};

struct Server {
    wire: Wire,
    requests: mpsc::UnboundedReceiver<(Request<RecvStream>, SendResponse<Bytes>)>,
    pings: PingPong,
    leave: Option<oneshot::Sender<()>>,
}

impl Server {
    async fn start(builder: &Builder) -> Self {
        let (mut wire, pipe) = Wire::new(Connection::client());
        let mut connection = wire.during(builder.handshake(pipe)).await.unwrap();
        let pings = connection.ping_pong().unwrap();
        let ((accepted, requests), (leave, mut leaving)) = (mpsc::unbounded_channel(), oneshot::channel());
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = &mut leaving, if !leaving.is_terminated() => connection.graceful_shutdown(),
                    request = connection.accept() => match request {
                        Some(Ok(request)) => drop(accepted.send(request)),
                        _ => return,
                    },
                }
            }
        });
        wire.until(|wire| wire.end.notices == [Event::Ready]).await;
        Self { wire, requests, pings, leave: Some(leave) }
    }

    /// Has `h2` answer the oldest stream that it has not yet.
    async fn answer(&mut self, status: u16) -> Theirs {
        let (request, mut respond) = self.wire.during(self.requests.recv()).await.unwrap();
        assert_eq!(request.method(), Method::CONNECT);
        assert_eq!(request.uri(), "localhost:8000");
        let answer = Response::builder().status(status).header("server", "h2").body(()).unwrap();
        Theirs { send: respond.send_response(answer, status != 200).unwrap(), receive: request.into_body() }
    }

    async fn connect(&mut self) -> Theirs {
        self.wire.end.open(8000);
        let stream = self.answer(200).await;
        self.wire.until(|wire| wire.end.flows.last().unwrap().status == Some(200)).await;
        stream
    }

    async fn assert_healthy(mut self) {
        let stream = self.connect().await;
        scenario::they_half_close(&mut self.wire, stream).await;
        assert_eq!(self.wire.end.live_streams(), 0);
    }
}

#[tokio::test]
async fn data_flows_both_ways_beyond_the_windows() {
    let mut tight = Builder::new();
    tight.initial_window_size(5000);
    let mut wide = Builder::new();
    wide.initial_window_size(1 << 20).initial_connection_window_size(1 << 30).max_frame_size(1 << 20);
    for builder in [Builder::new(), tight, wide] {
        let mut server = Server::start(&builder).await;
        let stream = server.connect().await;
        scenario::bulk_both_ways(&mut server.wire, stream).await;
        server.assert_healthy().await;
    }
}

#[tokio::test]
async fn data_and_its_end_arrive_before_any_answer() {
    let mut server = Server::start(&Builder::new()).await;
    let flow = server.wire.end.open(8000);
    (flow.outgoing, flow.closing) = (b"early".to_vec(), true);
    let (request, _respond) = server.wire.during(server.requests.recv()).await.unwrap();
    assert_eq!(server.wire.during(request.into_body().data()).await.unwrap().unwrap(), "early");
    assert_eq!(server.wire.end.flows[0].status, None);
}

#[tokio::test]
async fn half_close_passes_each_way() {
    let mut server = Server::start(&Builder::new()).await;
    let stream = server.connect().await;
    scenario::we_half_close(&mut server.wire, stream).await;
    server.assert_healthy().await;
}

#[tokio::test]
async fn a_reset_from_either_end_takes_only_its_stream() {
    let mut server = Server::start(&Builder::new()).await;
    let stream = server.connect().await;
    scenario::we_reset(&mut server.wire, stream).await;
    let stream = server.connect().await;
    scenario::they_reset(&mut server.wire, stream).await;
    server.assert_healthy().await;
}

#[tokio::test]
async fn a_refusal_arrives_as_its_status() {
    let mut server = Server::start(&Builder::new()).await;
    server.wire.end.open(8000).outgoing = b"early".to_vec();
    let _stream = server.answer(502).await;
    server.wire.until(|wire| wire.end.live_streams() == 0).await;
    assert_eq!(server.wire.end.flows[0].status, Some(502));
    server.assert_healthy().await;
}

#[tokio::test]
async fn the_limit_on_streams_is_kept() {
    let mut server = Server::start(Builder::new().max_concurrent_streams(1)).await;
    let stream = server.connect().await;
    assert_eq!(server.wire.end.connection.open("localhost:8000", 1), Err(OpenError::TooManyStreams));
    scenario::we_half_close(&mut server.wire, stream).await;
    server.assert_healthy().await;
}

#[tokio::test]
async fn pings_are_answered_each_way() {
    let mut server = Server::start(&Builder::new()).await;
    server.wire.during(server.pings.ping(Ping::opaque())).await.unwrap();
    server.wire.end.connection.ping(*b"12345678");
    server.wire.until(|wire| wire.end.notices.len() == 2).await;
    assert_eq!(server.wire.end.notices[1], Event::Pong(*b"12345678"));
}

#[tokio::test]
async fn their_go_away_asks_for_a_successor_and_lets_open_streams_finish() {
    let mut server = Server::start(&Builder::new()).await;
    let stream = server.connect().await;
    server.leave.take().unwrap().send(()).unwrap();
    server.wire.until(|wire| wire.end.notices.contains(&Event::GoAway { code: Code::NO_ERROR })).await;
    assert!(server.wire.end.connection.wants_successor(u32::MAX));
    assert_eq!(server.wire.end.connection.open("localhost:8000", 1), Err(OpenError::Retired));
    scenario::bulk_both_ways(&mut server.wire, stream).await;
    server.wire.until(|wire| wire.hung_up).await;
}

#[tokio::test]
async fn rolling_over_fails_no_stream() {
    const STREAMS_PER_CONNECTION: u32 = 3;
    let mut current = Server::start(&Builder::new()).await;
    for _ in 0..3 {
        while !current.wire.end.connection.wants_successor(STREAMS_PER_CONNECTION) {
            current.wire.end.open(8000);
        }
        // Until the successor is ready, the old connection still takes streams.
        current.wire.end.open(8000);
        let mut old = std::mem::replace(&mut current, Server::start(&Builder::new()).await);
        old.wire.end.connection.go_away();
        assert_eq!(old.wire.end.flows.len(), STREAMS_PER_CONNECTION as usize + 1);

        for tag in 0..old.wire.end.flows.len() {
            assert!(!old.wire.end.connection.is_drained());
            let mut stream = old.answer(200).await;
            let flow = &mut old.wire.end.flows[tag];
            (flow.outgoing, flow.closing) = (noise(tag, 100_000), true);
            let received = old.wire.during(stream.read_to_end()).await.unwrap();
            stream.send_and_end(&received);
            old.wire.until(|wire| wire.end.flows[tag].ended).await;
            assert!(old.wire.end.flows[tag].received == noise(tag, 100_000));
        }
        assert!(old.wire.end.connection.is_drained());
    }
    current.assert_healthy().await;
}
