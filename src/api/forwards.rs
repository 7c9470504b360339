//! `/v1/sandboxes/{id}/forward`.

use std::num::NonZeroU16;

use axum::Json;
use axum::http::Uri;
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{Body, Named, PathPort, query};
use crate::daemon::{Forward, Kind};
use crate::error::{Error, Result};
use crate::sandbox::Protocol;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    guest_port: NonZeroU16,
    host_port: Option<NonZeroU16>,
    #[serde(default)]
    protocol: Protocol,
    #[serde(default)]
    auth: bool,
}

pub(super) async fn create(Named(sandbox): Named, Body(wanted): Body<Wanted>) -> Result<Json<Forward>> {
    let Wanted { guest_port, host_port, protocol, auth } = wanted;
    if auth && protocol == Protocol::Udp {
        return Err(Error::invalid(
            "`auth` cannot go with `protocol: udp`, as a datagram has no place for a token",
            "Leave one of them out.",
        ));
    }
    sandbox.forward(host_port, guest_port, Kind { protocol, auth }).await.map(Json)
}

pub(super) async fn list(Named(sandbox): Named) -> Json<Vec<Forward>> {
    Json(sandbox.forwards())
}

pub(super) async fn close(Named(sandbox): Named, PathPort(port): PathPort, uri: Uri) -> Result<Json<Value>> {
    let protocol = query(&uri, "protocol", "`protocol=tcp` or `protocol=udp`")?;
    let mut answer = json!(sandbox.close_forward(port.get(), protocol).await?);
    answer["status"] = "closed".into();
    Ok(Json(answer))
}
