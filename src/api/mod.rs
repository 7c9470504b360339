//! The REST API.

mod access;
mod connect;
mod conversation;
mod drain;
mod endpoints;
mod events;
mod extract;
mod forwards;
mod host_ports;
mod listener;
mod metrics;
mod patience;
mod peer;
mod policy;
mod reserve;
mod sandboxes;
mod sorter;
mod unparsed;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, delete, get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

pub use self::access::Access;
pub use self::connect::RAW_PROTOCOL;
pub use self::drain::Drain;
pub use self::listener::Listener;
use crate::daemon::Registry;
use crate::error::{Code, Error, Result};
use crate::limits::MAX_HEAD_BYTES;

const HEALTH: &str = "/v1/health";

/// Routes that are reserved, and answer 501.
const NOT_IMPLEMENTED: [(&str, &str); 3] = [
    ("/v1/openapi.json", "an OpenAPI document"),
    ("/opensandbox/v1", "the OpenSandbox dialect"),
    ("/opensandbox/v1/{*rest}", "the OpenSandbox dialect"),
];

fn router(registry: Arc<Registry>, access: Arc<Access>) -> Router {
    let policy = get(policy::show)
        .post(policy::replace)
        .put(policy::replace)
        .patch(policy::patch)
        .delete(policy::remove);
    let mut router = Router::new()
        .route(HEALTH, get(health))
        .route("/v1/sandboxes", get(sandboxes::list).post(sandboxes::create))
        .route("/v1/sandboxes/{id}", get(sandboxes::show).delete(sandboxes::delete))
        .route("/v1/sandboxes/{id}/ports", get(sandboxes::ports))
        .route("/v1/sandboxes/{id}/logs", get(sandboxes::logs))
        .route("/v1/sandboxes/{id}/forward", get(forwards::list).post(forwards::create))
        .route("/v1/sandboxes/{id}/forward/{port}", delete(forwards::close))
        .route("/v1/sandboxes/{id}/connect/{port}", post(connect::upgrade))
        .route("/v1/sandboxes/{id}/host-ports", get(host_ports::list).post(host_ports::grant))
        .route("/v1/sandboxes/{id}/host-ports/{port}", delete(host_ports::revoke))
        .route("/v1/sandboxes/{id}/policy", policy)
        .route("/v1/sandboxes/{id}/endpoints/{port}", get(endpoints::show))
        .route("/v1/sandboxes/{id}/token", post(endpoints::rotate_token))
        .route("/v1/preview", post(endpoints::preview))
        .route("/v1/events", get(events::follow))
        .route("/metrics", get(metrics::show))
        .method_not_allowed_fallback(wrong_method)
        .fallback(unknown_route);
    for (path, what) in NOT_IMPLEMENTED {
        router = router.route(path, any(async move || Error::not_implemented(what)));
    }
    router.layer(middleware::from_fn_with_state(access, admit)).with_state(registry)
}

/// Stands before every route.
async fn admit(State(access): State<Arc<Access>>, request: Request, next: Next) -> Result<Response> {
    let head_bytes =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>();
    if head_bytes > MAX_HEAD_BYTES {
        return Err(unparsed::head_too_large());
    }
    if ringway_http::is_expose(request.uri().path().as_bytes()) {
        return Ok(([(header::CONNECTION, "close")], stray_expose()).into_response());
    }
    if request.uri().path() != HEALTH {
        access.check(&request)?;
    }
    // As a task of its own, a handler finishes its change even if its client leaves.
    Ok(tokio_uring::spawn(next.run(request)).await?)
}

/// An `expose` request comes this far only once the [`sorter`] has lost track of its connection.
fn stray_expose() -> Error {
    Error::invalid(
        "this request, or an earlier one on its connection, is too ambiguous to pass to a guest",
        "Send well-formed HTTP/1.1 on a new connection: one Host, and at most one length or `chunked`.",
    )
}

async fn health(State(registry): State<Arc<Registry>>) -> Json<Value> {
    Json(json!({ "status": "ok", "mock": registry.settings.mock, "sandboxes": registry.count() }))
}

async fn wrong_method(method: Method, uri: Uri) -> Error {
    let cause = format!("{} does not take {method}", uri.path());
    Code::MethodNotAllowed.because(cause, "Use one of the methods in this answer's Allow header.")
}

async fn unknown_route(uri: Uri) -> Error {
    Code::NotFound
        .because(format!("there is no route {}", uri.path()), "Check the path. Start at /v1/sandboxes.")
}

impl From<Code> for StatusCode {
    fn from(code: Code) -> Self {
        Self::from_u16(code.http_status()).unwrap_or(Self::INTERNAL_SERVER_ERROR)
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut response = (StatusCode::from(self.code), Json(self.envelope())).into_response();
        if self.code == Code::Unauthorized {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
