//! A call's heads. They pass through the same [`Exchange`] as any other's, so they are rewritten by the same rules.

use std::fmt::Write;

use http::header::{CONNECTION, CONTENT_TYPE, HOST, TRANSFER_ENCODING, UPGRADE};
use http::response::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use ringway_http::{Answer, Exchange, Refusal};

use crate::edge::http2::answer::{Head, own_head, to_field};
use crate::edge::http2::request::write_field;
use crate::edge::limits::MAX_FRONT_HEADERS;

/// The request for the app, from the HTTP/1.1 head that it would have been sent.
pub(super) fn request(head: &[u8]) -> Option<Request<()>> {
    let mut fields = [httparse::EMPTY_HEADER; MAX_FRONT_HEADERS];
    let mut parsed = httparse::Request::new(&mut fields);
    parsed.parse(head).ok()?;
    let (mut request, mut uri) =
        (Request::new(()), Uri::builder().scheme("http").path_and_query(parsed.path?));
    for field in parsed.headers.iter() {
        let (name, value) = to_field(field.name.as_bytes(), field.value)?;
        if name == HOST {
            uri = uri.authority(field.value);
        } else if ![CONNECTION, TRANSFER_ENCODING, UPGRADE].contains(&name) {
            request.headers_mut().append(name, value);
        }
    }
    (*request.method_mut(), *request.uri_mut()) = (Method::POST, uri.build().ok()?);
    Some(request)
}

/// The answer for the client, from the app's.
pub(super) fn response(exchange: &mut Exchange, response: Parts) -> Result<Response<()>, Refusal> {
    let mut head = format!("HTTP/1.1 {} \r\n", response.status.as_str()).into_bytes();
    response.headers.iter().for_each(|(name, value)| write_field(&mut head, name.as_str(), value.as_bytes()));
    head.extend_from_slice(b"\r\n");
    let mut rewritten = Vec::new();
    exchange.read_response(&head, &mut rewritten);
    let parsed = Head::parse(&rewritten).and_then(|head| head.ok_or("its head is not valid"));
    parsed.map(|(head, _)| head.response).map_err(Refusal::bad_answer)
}

/// An answer of our own as a gRPC status, which a client shows its user. Of an HTTP error it would show the number.
pub(super) fn refusal(answer: &Answer) -> Response<()> {
    let code: u16 = match answer.status {
        400 => 3,        // INVALID_ARGUMENT
        401 => 16,       // UNAUTHENTICATED
        403 => 7,        // PERMISSION_DENIED
        404 => 5,        // NOT_FOUND
        429 | 431 => 8,  // RESOURCE_EXHAUSTED
        502 | 503 => 14, // UNAVAILABLE
        _ => 12,         // UNIMPLEMENTED
    };
    let text = answer.refusal.as_ref().map_or("this is not a gRPC method".into(), |refusal| {
        format!("{}: {}. {}", refusal.message, refusal.cause, refusal.remediation)
    });
    let mut response = own_head(answer);
    *response.status_mut() = StatusCode::OK;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", code.into());
    headers.extend(to_field(b"grpc-message", percent_encode(&text).as_bytes()));
    response
}

fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        match byte {
            b' '..=b'~' if byte != b'%' => encoded.push(byte.into()),
            _ => drop(write!(encoded, "%{byte:02X}")),
        }
        encoded
    })
}
