//! The `h2` crate opens streams, and we serve them.

use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Ping, PingPong, Reason, SendStream};
use http::Request;
use ringway_tunnel::{Code, Connection, Event};

use crate::wire::{Theirs, Wire, scenario};

struct Client {
    wire: Wire,
    requests: SendRequest<Bytes>,
    pings: PingPong,
}

impl Client {
    async fn start(builder: &Builder) -> Self {
        let (mut wire, pipe) = Wire::new(Connection::server());
        let (requests, mut connection) = wire.during(builder.handshake(pipe)).await.unwrap();
        let pings = connection.ping_pong().unwrap();
        tokio::spawn(connection);
        Self { wire, requests, pings }
    }

    fn request(&mut self, authority: &str) -> (ResponseFuture, SendStream<Bytes>) {
        let request = Request::connect(authority).header("user-agent", "h2").body(()).unwrap();
        self.requests.send_request(request, false).unwrap()
    }

    async fn connect(&mut self) -> Theirs {
        let (answer, send) = self.request("localhost:200");
        let answer = self.wire.during(answer).await.unwrap();
        assert_eq!(answer.status(), 200);
        Theirs { send, receive: answer.into_body() }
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
    tight.initial_window_size(5000).header_table_size(0);
    let mut wide = Builder::new();
    wide.initial_window_size(1 << 20).initial_connection_window_size(1 << 30).max_frame_size(1 << 20);
    for builder in [Builder::new(), tight, wide] {
        let mut client = Client::start(&builder).await;
        let stream = client.connect().await;
        scenario::bulk_both_ways(&mut client.wire, stream).await;
        client.assert_healthy().await;
    }
}

#[tokio::test]
async fn half_close_passes_each_way() {
    let mut client = Client::start(&Builder::new()).await;
    let stream = client.connect().await;
    scenario::we_half_close(&mut client.wire, stream).await;
    client.assert_healthy().await;
}

#[tokio::test]
async fn a_reset_from_either_end_takes_only_its_stream() {
    let mut client = Client::start(&Builder::new()).await;
    let stream = client.connect().await;
    scenario::we_reset(&mut client.wire, stream).await;
    let stream = client.connect().await;
    scenario::they_reset(&mut client.wire, stream).await;
    client.assert_healthy().await;
}

#[tokio::test]
async fn a_refusal_arrives_as_its_status_though_data_followed_the_request() {
    let mut client = Client::start(&Builder::new()).await;
    for (authority, status) in [("localhost:502", 502), ("example.invalid:80", 403)] {
        let (answer, mut send) = client.request(authority);
        send.send_data(Bytes::from_static(b"early"), false).unwrap();
        assert_eq!(client.wire.during(answer).await.unwrap().status(), status);
        assert_eq!(client.wire.end.flows.last().unwrap().authority, authority);
    }
    client.assert_healthy().await;
}

#[tokio::test]
async fn a_request_other_than_connect_is_reset() {
    let mut client = Client::start(&Builder::new()).await;
    let request = Request::get("http://localhost:200/").body(()).unwrap();
    let (answer, _send) = client.requests.send_request(request, true).unwrap();
    assert_eq!(client.wire.during(answer).await.unwrap_err().reason(), Some(Reason::PROTOCOL_ERROR));
    client.assert_healthy().await;
}

#[tokio::test]
async fn pings_are_answered_each_way() {
    let mut client = Client::start(&Builder::new()).await;
    client.wire.during(client.pings.ping(Ping::opaque())).await.unwrap();
    client.wire.end.connection.ping(*b"12345678");
    client.wire.until(|wire| wire.end.notices.len() == 2).await;
    assert_eq!(client.wire.end.notices, [Event::Ready, Event::Pong(*b"12345678")]);
}

#[tokio::test]
async fn our_go_away_refuses_new_streams_and_lets_open_ones_finish() {
    let mut client = Client::start(&Builder::new()).await;
    let stream = client.connect().await;
    client.wire.end.connection.go_away();
    let (late, _send) = client.request("localhost:200");
    let error = client.wire.during(late).await.unwrap_err();
    assert_eq!((error.is_go_away(), error.reason()), (true, Some(Reason::NO_ERROR)));
    assert!(!client.wire.end.connection.is_drained());
    scenario::bulk_both_ways(&mut client.wire, stream).await;
    assert!(client.wire.end.connection.is_drained());
}

#[tokio::test]
async fn their_go_away_is_reported() {
    let Client { mut wire, requests, .. } = Client::start(&Builder::new()).await;
    drop(requests);
    wire.until(|wire| wire.hung_up).await;
    assert_eq!(wire.end.notices, [Event::Ready, Event::GoAway { code: Code::NO_ERROR }]);
}
