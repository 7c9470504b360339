//! `/v1/sandboxes/{id}/connect/{port}`: the API's connection itself becomes one to a port of the guest.

use axum::Extension;
use axum::extract::Request;
use axum::http::{StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Body as _;

use super::conversation::Sequel;
use super::extract::{Named, PathPort};
use crate::error::{Error, Result};

/// What a client asks for in `Upgrade`.
pub const RAW_PROTOCOL: &str = "tcp";

pub(super) async fn upgrade(
    Named(sandbox): Named,
    PathPort(port): PathPort,
    request: Request,
) -> Result<Response> {
    let wanted = request.headers().get(header::UPGRADE).map(|value| value.as_bytes());
    if !wanted.is_some_and(|wanted| wanted.eq_ignore_ascii_case(RAW_PROTOCOL.as_bytes()))
        || request.version() != Version::HTTP_11
        || !request.body().is_end_stream()
    {
        return Err(Error::invalid(
            "the request does not ask for an upgrade to `tcp`, or has a body",
            "Use `ringway connect`, or send HTTP/1.1 with `Connection: upgrade`, `Upgrade: tcp` and no body.",
        ));
    }
    sandbox.await_agent().await;
    sandbox.connected_guest()?;
    let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, RAW_PROTOCOL)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers, Extension(Sequel::Join(sandbox, port))).into_response())
}
