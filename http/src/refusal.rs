//! Every error that a route itself produces.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS, MAX_LISTED_PORTS, MAX_QUOTED_BYTES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: u16,
    pub code: &'static str,
    /// What kind of failure it is.
    pub message: &'static str,
    /// What happened this time. It may hold the client's or the guest's text.
    pub cause: Cow<'static, str>,
    pub remediation: Cow<'static, str>,
    /// It will mend by itself, so a browser should keep looking.
    pub is_passing: bool,
}

type Kind = (u16, &'static str, &'static str);

const INVALID: Kind = (400, "invalid_input", "the request is not valid");
const UNAUTHORIZED: Kind = (401, "unauthorized", "this preview is private");
const FORBIDDEN: Kind = (403, "forbidden", "this is not allowed");
const BAD_ANSWER: Kind = (502, "bad_gateway", "the app did not answer properly");
const NOT_READY: Kind = (503, "not_ready", "the sandbox is not ready");

const GET_A_CREDENTIAL: &str =
    "Open a fresh preview link, or send `Authorization: Bearer <token>` with the sandbox's token.";

pub(crate) fn quote(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)]
}

impl Refusal {
    fn new(
        (status, code, message): Kind,
        cause: impl Into<Cow<'static, str>>,
        remediation: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            status,
            code,
            message,
            cause: cause.into(),
            remediation: remediation.into(),
            is_passing: false,
        }
    }

    fn passing(self) -> Self {
        Self { is_passing: true, ..self }
    }

    pub fn envelope(&self) -> String {
        let Self { code, message, cause, remediation, .. } = self;
        serde_json::json!({
            "error": { "code": code, "message": message, "cause": cause, "remediation": remediation }
        })
        .to_string()
    }

    pub fn malformed(cause: &'static str) -> Self {
        Self::new(INVALID, cause, "Mend the client. RFC 9112 has the rules.")
    }

    pub(crate) fn not_http(error: impl Display) -> Self {
        let remediation = "Speak HTTP to this port, with TLS only if it is the TLS gateway.";
        Self::new(INVALID, format!("the request is not HTTP/1.1: {error}"), remediation)
    }

    pub(crate) fn no_connect() -> Self {
        Self::new(INVALID, "CONNECT is not served here", "Use a forward for raw TCP.")
    }

    pub(crate) fn no_route(remediation: String) -> Self {
        Self::new(INVALID, "the request does not name a sandbox and a port from 1 to 65535", remediation)
    }

    pub fn head_too_large() -> Self {
        Self::new(
            (431, "headers_too_large", "the headers are too large"),
            format!("the request's head is over {MAX_HEAD_BYTES} bytes or {MAX_HEADERS} headers"),
            "Send fewer or shorter headers. In a browser, clear this site's cookies.",
        )
    }

    pub fn head_timeout(limit: Duration) -> Self {
        Self::new(
            (408, "timeout", "timed out"),
            format!("the request's head did not arrive within {limit:?}"),
            "Send the whole head at once, with an empty line at its end.",
        )
    }

    pub fn body_timeout(limit: Duration) -> Self {
        Self::new(
            (408, "timeout", "timed out"),
            format!("no more of the request's body arrived within {limit:?}"),
            "Send the whole body. The operator can raise `--body-timeout`.",
        )
    }

    pub(crate) fn no_credential() -> Self {
        Self::new(UNAUTHORIZED, "the request has no credential for this sandbox", GET_A_CREDENTIAL)
    }

    pub(crate) fn bad_credential() -> Self {
        Self::new(UNAUTHORIZED, "the credential is wrong, has expired or was revoked", GET_A_CREDENTIAL)
    }

    pub(crate) fn link_for_another() -> Self {
        Self::new(FORBIDDEN, "the preview link is for another sandbox or port", "Ask for a link to this one.")
    }

    pub(crate) fn foreign_page() -> Self {
        Self::new(
            FORBIDDEN,
            "another origin's page sent this request, with the visitor's preview cookie",
            "Send it from the preview's own pages, or add a preview link's `token` parameter.",
        )
    }

    pub(crate) fn too_many_guesses() -> Self {
        Self::new(
            (429, "rate_limited", "a limit has been reached"),
            "too many wrong signatures were offered for this sandbox",
            "Wait a second, or use the sandbox's token or a preview link.",
        )
    }

    pub(crate) fn unknown_sandbox(id: &str) -> Self {
        Self::gone(format!("there is no sandbox {:?}", quote(id)))
    }

    pub fn deleted() -> Self {
        Self::gone("the sandbox has been deleted".into())
    }

    fn gone(cause: String) -> Self {
        Self::new((404, "not_found", "not found"), cause, "Check the id, or create the sandbox again.")
    }

    pub(crate) fn mock() -> Self {
        Self::new(
            (501, "not_implemented", "not implemented"),
            "this needs a guest, and a mock sandbox has none",
            "Start the daemon without `--mock`.",
        )
    }

    pub fn not_connected() -> Self {
        Self::new(NOT_READY, "the sandbox's agent is not connected", "Wait until its state is `running`.")
            .passing()
    }

    pub fn overloaded(cause: &'static str) -> Self {
        Self::new(NOT_READY, cause, "Try again when some connections have closed.").passing()
    }

    /// `listening` holds the ports that do, each with its program, or none if the visitor may not know.
    pub fn nothing_listens(port: u16, listening: &[(u16, &str)]) -> Self {
        let name = |&(port, program): &(u16, &str)| match program {
            "" => port.to_string(),
            program => format!("{port} ({program})"),
        };
        let names = listening.iter().filter(|(other, _)| *other != port);
        let others = match names.take(MAX_LISTED_PORTS).map(name).collect::<Vec<_>>().join(", ") {
            names if !names.is_empty() => format!(" These ports listen: {names}."),
            _ => String::new(),
        };
        Self::new(
            (502, "bad_gateway", "nothing listens yet"),
            format!("nothing in the sandbox listens on port {port}"),
            format!("Start the app in the sandbox, on 127.0.0.1:{port} or on all addresses.{others}"),
        )
        .passing()
    }

    pub fn no_answer() -> Self {
        let remediation = "Look at the sandbox's logs. The app may have acted on the request.";
        Self::new(BAD_ANSWER, "the app closed the connection without an answer", remediation)
    }

    pub fn bad_answer(fault: impl Display) -> Self {
        let remediation =
            "Check that the app speaks plain HTTP on this port. For anything else, use a forward.";
        Self::new(BAD_ANSWER, format!("the app's answer cannot be passed on: {fault}"), remediation)
    }
}
