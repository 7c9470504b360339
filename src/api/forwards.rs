//! `/v1/sandboxes/{id}/forward`.

use std::num::NonZeroU16;

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{Body, Named, PathPort};
use crate::daemon::Forward;
use crate::error::{Error, Result};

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

#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Protocol {
    #[default]
    Tcp,
    Udp,
}

pub(super) async fn create(Named(sandbox): Named, Body(wanted): Body<Wanted>) -> Result<Json<Forward>> {
    match wanted {
        Wanted { protocol: Protocol::Udp, .. } => Err(Error::not_implemented("`protocol: udp`")),
        Wanted { auth: true, .. } => Err(Error::not_implemented("`auth`")),
        Wanted { host_port, guest_port, .. } => sandbox.forward(host_port, guest_port).await.map(Json),
    }
}

pub(super) async fn list(Named(sandbox): Named) -> Json<Vec<Forward>> {
    Json(sandbox.forwards())
}

pub(super) async fn close(Named(sandbox): Named, PathPort(port): PathPort) -> Result<Json<Value>> {
    let Forward { host, guest_port } = sandbox.close_forward(port.get()).await?;
    Ok(Json(json!({ "status": "closed", "host": host, "guest_port": guest_port })))
}
