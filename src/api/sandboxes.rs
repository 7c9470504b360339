//! `/v1/sandboxes`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use ringway_proxy::Port;
use serde_json::{Value, json};

use super::extract::{Named, SpecBody};
use crate::daemon::{Excerpt, Registry, View};
use crate::error::{Error, Result};

pub(super) async fn create(
    State(registry): State<Arc<Registry>>,
    SpecBody(spec): SpecBody,
) -> Result<Response> {
    let sandbox = registry.create(spec).await?;
    Ok((StatusCode::CREATED, Json(sandbox.view())).into_response())
}

pub(super) async fn list(State(registry): State<Arc<Registry>>) -> Response {
    Json(registry.list().iter().map(|sandbox| sandbox.view()).collect::<Vec<View>>()).into_response()
}

pub(super) async fn show(Named(sandbox): Named) -> Response {
    Json(sandbox.view()).into_response()
}

pub(super) async fn delete(Named(sandbox): Named) -> Result<Json<Value>> {
    sandbox.delete().await?;
    Ok(Json(json!({ "status": "terminated", "id": sandbox.id })))
}

pub(super) async fn ports(Named(sandbox): Named) -> Result<Json<Vec<Port>>> {
    sandbox.ports().await.map(Json)
}

pub(super) async fn logs(Named(sandbox): Named, uri: Uri) -> Result<Json<Excerpt>> {
    let offset = match uri.query() {
        None | Some("") => Some(0),
        Some(query) => query.strip_prefix("offset=").and_then(|offset| offset.parse().ok()),
    };
    let offset = offset.ok_or_else(|| {
        Error::invalid(
            "the query is not `offset=<bytes>`",
            "Give an earlier answer's `next_offset`, or no query.",
        )
    })?;
    sandbox.logs(offset).await.map(Json)
}
