//! Where a guest's port is reached, and with what credential: endpoints, preview links and the token.

use std::num::{NonZeroU16, NonZeroU64};
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::State;
use axum::http::Uri;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{Body, Named, PathPort};
use super::peer::Peer;
use crate::daemon::{HTTP_PORT, NetworkMode, Registry, Sandbox};
use crate::error::{Code, Error, Result};
use crate::limits::{DEFAULT_LINK_SECONDS, MAX_LINK_SECONDS};

/// Unlike `Authorization`, it leaves the app's own credential its place.
const TOKEN_HEADER: &str = "OpenSandbox-Secure-Access";

#[derive(Debug, PartialEq)]
enum Form {
    Usual,
    Internal,
    Signed { expires_unix: u64 },
}

pub(super) async fn show(
    State(registry): State<Arc<Registry>>,
    Named(sandbox): Named,
    PathPort(port): PathPort,
    Extension(Peer { reached, .. }): Extension<Peer>,
    uri: Uri,
) -> Result<Json<Value>> {
    let (public, spec) = (&registry.gateway.public, &sandbox.spec);
    let form = Form::parse(uri.query().unwrap_or_default(), now_unix())?;
    let ports = sandbox.own_ports();
    let own = |field, address: Option<std::net::SocketAddr>, fault: Option<Error>| match (address, fault) {
        // Another program may listen there, and must not be sent the token.
        (_, Some(fault)) => Err(Code::NotReady.because(fault.cause, fault.remediation)),
        (Some(address), None) => Ok(public.authority(reached, address.port())),
        (None, None) => Err(missing(&sandbox, field)),
    };
    let endpoint = match form {
        Form::Internal if spec.secure_access => {
            return Err(Code::Forbidden.because(
                "the sandbox has `secure_access`, and a raw address cannot ask for a credential",
                "Leave `resolve_internal` out, or open a forward with POST …/forward.",
            ));
        }
        Form::Internal => sandbox.any_forward(port).await?.host.to_string(),
        Form::Signed { expires_unix } => {
            public.gateway(reached) + &sandbox.routes.site().signed_prefix(port.get(), expires_unix)
        }
        Form::Usual if spec.network_mode == NetworkMode::Host => public.authority(reached, port.get()),
        Form::Usual if spec.http_port && port.get() == HTTP_PORT => {
            own("http_port", ports.http_address, ports.http_fault)?
        }
        Form::Usual if spec.proxy_port => {
            format!("{}/proxy/{port}", own("proxy_port", ports.proxy_address, ports.proxy_fault)?)
        }
        Form::Usual => format!("{}/{}/{port}", public.gateway(reached), sandbox.id),
    };
    let needs_token = spec.secure_access && form == Form::Usual;
    let headers = if needs_token { json!({ TOKEN_HEADER: sandbox.routes.token() }) } else { json!({}) };
    Ok(Json(json!({ "endpoint": endpoint, "headers": headers })))
}

fn missing(sandbox: &Sandbox, field: &str) -> Error {
    let cause = format!("the sandbox has no host port for its `{field}`");
    if sandbox.mock {
        Code::NotImplemented
            .because(format!("{cause}, as it is a mock"), "Start the daemon without `--mock`.")
    } else {
        Code::Internal.because(cause, "Wait until its creation has been answered, and ask again.")
    }
}

impl Form {
    fn parse(query: &str, now_unix: u64) -> Result<Self> {
        let refuse = |cause: &str| {
            Error::invalid(cause, "Give `resolve_internal=true`, or `expires=<Unix seconds>`, or no query.")
        };
        let (mut internal, mut expires) = (None, None);
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let is_repeated = match name {
                "resolve_internal" => {
                    let wanted = match &*value.to_ascii_lowercase() {
                        "true" | "1" => true,
                        "false" | "0" => false,
                        _ => return Err(refuse("`resolve_internal` is neither `true` nor `false`")),
                    };
                    internal.replace(wanted).is_some()
                }
                "expires" => {
                    let time =
                        value.parse().map_err(|_| refuse("`expires` is not a whole number of seconds"))?;
                    expires.replace(time).is_some()
                }
                _ => return Err(refuse(&format!("the query has an unknown parameter, {name:?}"))),
            };
            if is_repeated {
                return Err(refuse(&format!("the query gives `{name}` twice")));
            }
        }
        match (internal, expires) {
            (Some(true), Some(_)) => Err(refuse("`resolve_internal` and `expires` exclude each other")),
            (Some(true), None) => Ok(Self::Internal),
            (_, None) => Ok(Self::Usual),
            (_, Some(expires_unix)) if (now_unix..=now_unix + MAX_LINK_SECONDS).contains(&expires_unix) => {
                Ok(Self::Signed { expires_unix })
            }
            (_, Some(_)) => Err(Error::invalid(
                "`expires` is in the past, or over a year from now",
                format!("Give a time in seconds since 1970. It is now {now_unix}."),
            )),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    sandbox: String,
    port: NonZeroU16,
    ttl_seconds: Option<NonZeroU64>,
}

pub(super) async fn preview(
    State(registry): State<Arc<Registry>>,
    Body(link): Body<Link>,
) -> Result<Json<Value>> {
    let seconds = link.ttl_seconds.map_or(DEFAULT_LINK_SECONDS, NonZeroU64::get);
    if seconds > MAX_LINK_SECONDS {
        return Err(Error::invalid(
            "`ttl_seconds` is over a year",
            format!("Give at most {MAX_LINK_SECONDS}."),
        ));
    }
    let (sandbox, expires_unix) = (registry.get(&link.sandbox)?, now_unix() + seconds);
    let token = sandbox.routes.site().preview_token(link.port.get(), expires_unix);
    let url = format!("{}?token={token}", registry.gateway.public.url(&sandbox.id, link.port));
    Ok(Json(json!({ "url": url, "expires_unix": expires_unix })))
}

pub(super) async fn rotate_token(Named(sandbox): Named) -> Result<Json<Value>> {
    let token = sandbox.rotate_token().await?;
    tracing::info!("sandbox {} has a new token", sandbox.id);
    Ok(Json(json!({ "token": token })))
}

fn now_unix() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
