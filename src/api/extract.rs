//! The parts of a request. Unlike axum's own extractors, these refuse with the error envelope.

use std::num::NonZeroU16;
use std::str::FromStr;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::Uri;
use axum::http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use ringway_text::{NOT_TEXT, Text};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::daemon::{Registry, Sandbox, Spec};
use crate::error::{Code, Error, Result};
use crate::limits::{MAX_BODY_BYTES, MAX_POLICY_BODY_BYTES, REQUEST_TIMEOUT};
use crate::secret::without_value;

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

/// The value of a query that is `name=<value>` and nothing more. `form` shows that to a person.
pub(super) fn query<T: FromStr>(uri: &Uri, name: &str, form: &str) -> Result<Option<T>> {
    let Some(query) = uri.query().filter(|query| !query.is_empty()) else { return Ok(None) };
    let value = query.split_once('=').filter(|pair| pair.0 == name).and_then(|pair| pair.1.parse().ok());
    value
        .map(Some)
        .ok_or_else(|| Error::invalid(format!("the query is not {form}"), "Give that, or no query."))
}

/// A JSON object, whatever the `Content-Type`: `curl -d` says that it sends a form.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        from_object(parse(&Text::decode(&read(request, MAX_BODY_BYTES).await?))?).map(Self)
    }
}

/// Any JSON, with room for the longest policy. A body that is blank is `null`.
pub(super) struct PolicyBody(pub Value);

impl<S: Sync> FromRequest<S> for PolicyBody {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let text = Text::decode(&read(request, MAX_POLICY_BODY_BYTES).await?);
        Ok(Self(if text.lines().next().is_none() { Value::Null } else { parse(&text)? }))
    }
}

/// As [`Body`], but its `network_policy` has the room of a [`PolicyBody`].
pub(super) struct SpecBody(pub Spec);

impl<S: Sync> FromRequest<S> for SpecBody {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let bytes = read(request, MAX_POLICY_BODY_BYTES).await?;
        let value = parse(&Text::decode(&bytes));
        if bytes.len() > MAX_BODY_BYTES && !value.as_ref().is_ok_and(is_small_without_policy) {
            return Err(too_large(MAX_BODY_BYTES));
        }
        from_object(value?).map(Self)
    }
}

fn is_small_without_policy(value: &Value) -> bool {
    let Some(fields) = value.as_object().filter(|_| value["network_policy"].is_object()) else {
        return false;
    };
    let others = fields.iter().filter(|(name, _)| *name != "network_policy");
    others.map(|(name, field)| name.len() + field.to_string().len()).sum::<usize>() <= MAX_BODY_BYTES
}

fn too_large(limit_bytes: usize) -> Error {
    Code::BodyTooLarge.because(format!("the body is over {limit_bytes} bytes"), "Send a smaller one.")
}

async fn read(request: Request, limit_bytes: usize) -> Result<Bytes> {
    if request.body().size_hint().lower() > limit_bytes as u64 {
        return Err(too_large(limit_bytes));
    }
    let reading = Limited::new(request.into_body(), limit_bytes).collect();
    match tokio::time::timeout(REQUEST_TIMEOUT, reading).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large(limit_bytes)),
        Ok(Err(error)) => {
            Err(Error::invalid(format!("cannot read the body: {error}"), "Send it again, whole."))
        }
        Err(_) => Err(Code::Timeout.because(
            format!("the body took over {REQUEST_TIMEOUT:?} to arrive"),
            "Check its Content-Length.",
        )),
    }
}

fn parse(text: &Text) -> Result<Value> {
    let value = match text.damaged_line() {
        Some(line) => Err(format!("line {line}: {NOT_TEXT}")),
        None => serde_json::from_str(&text.with_plain_spaces()).map_err(|error| error.to_string()),
    };
    value.map_err(|cause| Code::InvalidJson.because(cause, "Send one JSON value, in UTF-8."))
}

pub(super) fn from_object<T: DeserializeOwned>(mut value: Value) -> Result<T> {
    // Serde would take an array as the fields in order.
    let Some(fields) = value.as_object_mut() else {
        return Err(Error::invalid("the body is not a JSON object", "Send one JSON object, in UTF-8."));
    };
    // Many clients write a field that they have not set as `null`.
    fields.retain(|_, field| !field.is_null());
    from_value(value)
}

pub(super) fn from_value<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        // These are serde's names for the only narrow types that our bodies have.
        let cause = without_value(&error.to_string()).replace("a nonzero u16", "an integer from 1 to 65535");
        let cause = cause
            .replace("a nonzero u32", "a positive integer")
            .replace("a nonzero u64", "a positive integer");
        Error::invalid(cause, "Correct that field. The API's manual lists each route's fields.")
    })
}
