//! The parts of a request. Unlike axum's own extractors, these refuse with the error envelope.

use std::num::NonZeroU16;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::daemon::{Registry, Sandbox};
use crate::error::{Code, Error, Result};
use crate::limits::{MAX_BODY_BYTES, REQUEST_TIMEOUT};

/// The sandbox that the path's `{id}` names.
pub(super) struct Named(pub Arc<Sandbox>);

impl FromRequestParts<Arc<Registry>> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, registry: &Arc<Registry>) -> Result<Self> {
        registry.get(&parameter(parts, "id").await?).map(Self)
    }
}

/// The path's `{port}`.
pub(super) struct PathPort(pub NonZeroU16);

impl<S: Sync> FromRequestParts<S> for PathPort {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let text = parameter(parts, "port").await?;
        let refuse = |_| {
            Error::invalid(format!("{text:?} is not a port"), "End the path with a number from 1 to 65535.")
        };
        text.parse().map(Self).map_err(refuse)
    }
}

async fn parameter(parts: &mut Parts, wanted: &str) -> Result<String> {
    let parameters = RawPathParams::from_request_parts(parts, &()).await.ok();
    let value =
        parameters.iter().flatten().find_map(|(name, value)| (name == wanted).then(|| value.to_owned()));
    value.ok_or_else(|| Error::invalid("the path is not UTF-8", "Check its percent-encoding."))
}

/// A JSON object, whatever the `Content-Type`: `curl -d` says that it sends a form.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let too_large = || {
            Code::BodyTooLarge
                .because(format!("the body is over {MAX_BODY_BYTES} bytes"), "Send a smaller one.")
        };
        if request.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let reading = Limited::new(request.into_body(), MAX_BODY_BYTES).collect();
        match tokio::time::timeout(REQUEST_TIMEOUT, reading).await {
            Ok(Ok(body)) => parse(&body.to_bytes()).map(Self),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(error)) => {
                Err(Error::invalid(format!("cannot read the body: {error}"), "Send it again, whole."))
            }
            Err(_) => Err(Code::Timeout.because(
                format!("the body took over {REQUEST_TIMEOUT:?} to arrive"),
                "Check its Content-Length.",
            )),
        }
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    const SEND_AN_OBJECT: &str = "Send one JSON object, in UTF-8.";
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let value = serde_json::from_slice(bytes);
    let mut value: Value =
        value.map_err(|error| Code::InvalidJson.because(error.to_string(), SEND_AN_OBJECT))?;
    // Serde would take an array as the fields in order.
    let Some(fields) = value.as_object_mut() else {
        return Err(Error::invalid("the body is not a JSON object", SEND_AN_OBJECT));
    };
    // Many clients write a field that they have not set as `null`.
    fields.retain(|_, field| !field.is_null());
    serde_path_to_error::deserialize(value).map_err(|error| {
        // These are serde's names for the only narrow types that our bodies have.
        let cause = error.to_string().replace("a nonzero u16", "an integer from 1 to 65535");
        let cause = cause
            .replace("a nonzero u32", "a positive integer")
            .replace("a nonzero u64", "a positive integer");
        Error::invalid(cause, "Correct that field. The API's manual lists each route's fields.")
    })
}
