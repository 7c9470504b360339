//! The commands that call a daemon's API, and the client that they share.

pub mod connect;

use std::io;
use std::net::TcpStream;

use axum::body::{Body, Bytes};
use axum::http::request::Builder;
use axum::http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use crate::api::RAW_PROTOCOL;
use crate::cli::ApiFlags;
use crate::error::{Code, Context, Error, Result};
use crate::limits::{MAX_ANSWER_BYTES, REQUEST_TIMEOUT};
use crate::settings::ClientSettings;

type Connection = TokioIo<tokio::net::TcpStream>;

/// Each call blocks, and has a connection of its own. It needs no io_uring.
pub struct Client {
    settings: ClientSettings,
    runtime: Runtime,
}

/// The error envelope, as far as it is not told by its code.
#[derive(Deserialize)]
struct Envelope {
    error: Refusal,
}

#[derive(Deserialize)]
struct Refusal {
    code: Code,
    cause: String,
    remediation: String,
}

impl Client {
    pub fn new(flags: ApiFlags) -> Result<Self> {
        let settings = ClientSettings::resolve(flags.api, flags.api_key_file, flags.config.as_deref())?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self { settings, runtime: runtime.context("start the API's client")? })
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.in_time(async { self.read_json(self.send(Request::get(path), StatusCode::OK).await?).await })
    }

    /// Returns the connection, which blocks, and what has been read from it after the answer's head.
    pub fn upgrade(&self, path: &str) -> Result<(TcpStream, Bytes)> {
        let request =
            Request::post(path).header(header::CONNECTION, "upgrade").header(header::UPGRADE, RAW_PROTOCOL);
        self.in_time(async {
            let answer = self.send(request, StatusCode::SWITCHING_PROTOCOLS).await?;
            let upgraded = hyper::upgrade::on(answer).await.map_err(|error| self.strange(error))?;
            let parts =
                upgraded.downcast::<Connection>().map_err(|_| self.strange("the connection is lost"))?;
            let stream = parts.io.into_inner().into_std().context("take the connection")?;
            stream.set_nonblocking(false).context("take the connection")?;
            Ok((stream, parts.read_buf))
        })
    }

    fn in_time<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(async { tokio::time::timeout(REQUEST_TIMEOUT, call).await }).map_err(|_| {
            let cause = format!("{} did not answer within {REQUEST_TIMEOUT:?}", self.settings.api);
            Code::Timeout.because(cause, "Check `--api`, and that the daemon is not stopped or overloaded.")
        })?
    }

    /// Any status but `expected` is an error.
    async fn send(&self, mut request: Builder, expected: StatusCode) -> Result<Response<Incoming>> {
        let ClientSettings { api, key } = &self.settings;
        request = request.header(header::HOST, api.to_string());
        if let Some(key) = key {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", key.reveal()));
        }
        let request = request.body(Body::empty()).map_err(|error| self.strange(error))?;

        let stream = self.dial().await.map_err(|error| {
            Code::NotReady.because(
                format!("cannot reach the daemon at {api}: {error}"),
                "Start it with `ringway serve`, or name its address with `--api` or RINGWAY_API.",
            )
        })?;
        let (mut sender, connection) = http1::handshake(stream).await.map_err(|error| self.strange(error))?;
        tokio::spawn(connection.with_upgrades());
        let answer = sender.send_request(request).await.map_err(|error| self.strange(error))?;
        let status = answer.status();
        if status == expected {
            return Ok(answer);
        }
        match self.read_json(answer).await {
            Ok(Envelope { error: Refusal { code: code @ Code::Unauthorized, cause, .. } }) => {
                Err(code
                    .because(cause, "Name the daemon's key with `--api-key-file` or RINGWAY_API_KEY_FILE."))
            }
            Ok(Envelope { error }) => Err(error.code.because(error.cause, error.remediation)),
            Err(_) => Err(self.strange(format_args!("its status is {status}"))),
        }
    }

    async fn dial(&self) -> io::Result<Connection> {
        let stream = tokio::net::TcpStream::connect(self.settings.api.to_string()).await?;
        stream.set_nodelay(true)?;
        Ok(TokioIo::new(stream))
    }

    async fn read_json<T: DeserializeOwned>(&self, answer: Response<Incoming>) -> Result<T> {
        let body = Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect().await;
        let body = body.map_err(|error| self.strange(error))?.to_bytes();
        serde_json::from_slice(&body).map_err(|error| self.strange(error))
    }

    fn strange(&self, what: impl std::fmt::Display) -> Error {
        Code::Internal.because(
            format!("{} did not answer as Ringway's API does: {what}", self.settings.api),
            "Check that `--api` names the API of a running daemon, and not its gateway.",
        )
    }
}
