//! Clients made of rustls and `h2`.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Request, request};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::rig::Rig;

pub async fn dial(address: SocketAddr) -> TcpStream {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    socket
}

pub async fn handshake(
    address: SocketAddr,
    root: &CertificateDer<'static>,
    version: &'static SupportedProtocolVersion,
    protocols: &[&str],
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut roots = RootCertStore::empty();
    roots.add(root.clone()).unwrap();
    #[allow(deprecated, reason = "rustls warns that `ring` has no post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
    TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), dial(address).await).await
}

impl Rig {
    pub async fn tls_stream(&self, protocol: &str) -> TlsStream<TcpStream> {
        handshake(self.secure, &self.certificate, &rustls::version::TLS13, &[protocol]).await.unwrap()
    }

    /// HTTP/2 on TLS.
    pub async fn client(&self) -> Client {
        Client::on(self.tls_stream("h2").await).await
    }

    pub async fn clear_client(&self) -> Client {
        Client::on(dial(self.clear).await).await
    }

    pub fn request(&self, method: &str, target: &str) -> request::Builder {
        request(method, &self.host(), target)
    }
}

pub fn request(method: &str, host: &str, target: &str) -> request::Builder {
    Request::builder().method(method).uri(format!("https://{host}{target}"))
}

#[derive(Clone)]
pub struct Client(pub SendRequest<Bytes>);

impl Client {
    pub async fn on(transport: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        let mut builder = h2::client::Builder::new();
        // As browsers do, so that a stream which a test leaves unread holds up no other at this end.
        builder.initial_connection_window_size(1 << 30).max_concurrent_reset_streams(1 << 16);
        let (sender, mut connection) = builder.handshake(transport).await.unwrap();
        let mut ping = connection.ping_pong().unwrap();
        tokio::spawn(connection);
        // The server's SETTINGS come before its answer.
        ping.ping(h2::Ping::opaque()).await.unwrap();
        Self(sender)
    }

    /// A request without a body.
    pub fn ask(&self, request: request::Builder) -> ResponseFuture {
        self.0.clone().send_request(request.body(()).unwrap(), true).unwrap().0
    }

    pub fn open(&self, request: request::Builder) -> (ResponseFuture, SendStream<Bytes>) {
        self.0.clone().send_request(request.body(()).unwrap(), false).unwrap()
    }
}

/// Returns when the peer has made room for all of `bytes`.
pub async fn send(stream: &mut SendStream<Bytes>, bytes: impl Into<Bytes>) {
    let mut bytes = bytes.into();
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await.unwrap().unwrap();
        }
        stream.send_data(bytes.split_to(stream.capacity().min(bytes.len())), false).unwrap();
    }
}

pub fn finish(stream: &mut SendStream<Bytes>) {
    stream.send_data(Bytes::new(), true).unwrap();
}

pub async fn reset_of(stream: &mut SendStream<Bytes>) -> Reason {
    poll_fn(|cx| stream.poll_reset(cx)).await.unwrap()
}

pub async fn take(stream: &mut RecvStream, length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < length {
        let data = stream.data().await.unwrap().unwrap();
        stream.flow_control().release_capacity(data.len()).unwrap();
        bytes.extend_from_slice(&data);
    }
    bytes
}

/// All that still comes, and the trailers or the reset that end it.
pub async fn rest(mut stream: RecvStream) -> (Vec<u8>, Result<Option<HeaderMap>, Option<Reason>>) {
    let mut bytes = Vec::new();
    while let Some(data) = stream.data().await {
        match data {
            Ok(data) => {
                let _ = stream.flow_control().release_capacity(data.len());
                bytes.extend_from_slice(&data);
            }
            Err(error) => return (bytes, Err(error.reason())),
        }
    }
    (bytes, stream.trailers().await.map_err(|error| error.reason()))
}

/// The status and the whole body.
pub async fn text(answer: ResponseFuture) -> (u16, String) {
    let (head, body) = answer.await.unwrap().into_parts();
    let (bytes, end) = rest(body).await;
    assert_eq!(end, Ok(None));
    (head.status.as_u16(), String::from_utf8(bytes).unwrap())
}

pub fn fields(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
