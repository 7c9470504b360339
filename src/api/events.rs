//! `/v1/events`, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::{HeaderMap, Uri, header};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::stream::{self, StreamExt};

use super::conversation::Sequel;
use super::extract::query;
use crate::daemon::Registry;
use crate::error::{Error, Result};
use crate::limits::EVENT_KEEP_ALIVE;

pub(super) async fn follow(
    State(registry): State<Arc<Registry>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response> {
    // It need not exist yet.
    let only = query(&uri, "sandbox", "`sandbox=<id>`")?;
    let reader = registry.events.read(last_id(&headers)?, only)?;
    let events = stream::unfold(reader, async |mut reader| {
        let (id, event) = reader.next().await?;
        Some((Event::default().id(id.to_string()).event(event.name).data(&event.data), reader))
    });
    // Some clients and proxies pass no head on until the body starts.
    let events = stream::iter([Event::DEFAULT_KEEP_ALIVE]).chain(events).map(Ok::<_, Infallible>);
    let body = Sse::new(events).keep_alive(KeepAlive::new().interval(EVENT_KEEP_ALIVE));
    Ok(([(header::CONNECTION, "close")], Extension(Sequel::Endless), body).into_response())
}

fn last_id(headers: &HeaderMap) -> Result<Option<u64>> {
    let Some(value) = headers.get("last-event-id").filter(|value| !value.is_empty()) else { return Ok(None) };
    value.to_str().ok().and_then(|text| text.parse().ok()).map(Some).ok_or_else(|| {
        Error::invalid("`Last-Event-ID` is not a number", "Give an event's id, or 0 for all that are kept.")
    })
}
