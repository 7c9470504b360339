//! `/v1/sandboxes/{id}/host-ports`.

use std::num::NonZeroU16;

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{Body, Named, PathPort};
use crate::error::Result;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    port: NonZeroU16,
}

pub(super) async fn grant(Named(sandbox): Named, Body(Wanted { port }): Body<Wanted>) -> Result<Json<Value>> {
    sandbox.grant(port).await?;
    Ok(Json(json!({ "status": "granted", "port": port })))
}

pub(super) async fn list(Named(sandbox): Named) -> Json<Vec<u16>> {
    Json(sandbox.host_ports())
}

pub(super) async fn revoke(Named(sandbox): Named, PathPort(port): PathPort) -> Result<Json<Value>> {
    sandbox.revoke(port).await?;
    Ok(Json(json!({ "status": "revoked", "port": port })))
}
