//! gRPC needs HTTP/2 all the way, so a call does not pass through the front. It is admitted like any request, and
//! then sent to the app on an HTTP/2 connection of our own.

mod channel;
mod heads;

use std::cell::Cell;
use std::pin::pin;

use bytes::Bytes;
use h2::Reason;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Method, Request};
use ringway_http::limits::MAX_HEAD_BYTES;
use ringway_http::{Answer, Exchange, Refusal, Verdict};

pub(super) use self::channel::Channels;
use super::http2::flow::{Gone, Intake, Outlet, Piece, unless};
use super::http2::request::{Framing, write_head};
use super::http2::{Client, Respond};
use super::side::Side;

/// gRPC-Web is made for HTTP/1.1, and goes the usual way.
pub(super) fn is_call(request: &Parts) -> bool {
    const MEDIA_TYPE: &[u8] = b"application/grpc";
    let parts =
        request.headers.get(CONTENT_TYPE).and_then(|it| it.as_bytes().split_at_checked(MEDIA_TYPE.len()));
    request.method == Method::POST
        && parts.is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(MEDIA_TYPE) && matches!(rest, [] | [b'+' | b';' | b' ', ..])
        })
}

/// Why a call has not run to its end.
enum Failure {
    /// The client has had no answer, and gets this one.
    Refused(Refusal),
    /// One side has reset its stream, and the other's is reset too.
    Cut,
}

impl From<Gone> for Failure {
    fn from(_: Gone) -> Self {
        Self::Cut
    }
}

/// Payload, for the access log.
#[derive(Default)]
struct Tally {
    request_bytes: Cell<u64>,
    response_bytes: Cell<u64>,
}

pub(super) async fn carry(client: &Client, request: Parts, body: Intake, mut respond: Respond) {
    let head = write_head(&request, Framing::of(&request, &body));
    drop(request);
    let verdict = match head.len() {
        length @ ..=MAX_HEAD_BYTES => client.desk.admit(&client.caller, &head, length),
        _ => Verdict::Answer(Box::new(client.desk.turn_away(&client.caller, Refusal::head_too_large()))),
    };
    drop(head);
    let mut exchange = match verdict {
        Verdict::Pass(exchange) => exchange,
        Verdict::Answer(answer) => return refuse(client, *answer, &mut respond),
        // Only the API's door has such requests, and it has no HTTP/2.
        Verdict::NotOurs => return respond.send_reset(Reason::REFUSED_STREAM),
    };
    let tally = Tally::default();
    let outcome = match heads::request(exchange.outgoing()) {
        Some(request) => call(client, &mut exchange, request, body, &mut respond, &tally).await,
        None => {
            Err(Failure::Refused(Refusal::malformed("the call has no host, or its target is not a path")))
        }
    };
    if let Err(Failure::Refused(refusal)) = outcome {
        return refuse(client, *exchange.refuse(refusal), &mut respond);
    }
    if let Some(mut record) = exchange.abandon() {
        record.error = outcome.is_err().then_some("cut");
        (record.request_bytes, record.response_bytes) =
            (tally.request_bytes.get(), tally.response_bytes.get());
        client.desk.record(Some(record));
    }
}

fn refuse(client: &Client, mut answer: Answer, respond: &mut Respond) {
    client.note_answered();
    let _ = respond.send_response(heads::refusal(&answer), true);
    answer.record.iter_mut().for_each(|record| record.response_bytes = 0);
    client.desk.record(answer.record);
}

async fn call(
    client: &Client,
    exchange: &mut Exchange,
    request: Request<()>,
    mut body: Intake,
    respond: &mut Respond,
    tally: &Tally,
) -> Result<(), Failure> {
    let is_bodiless = body.is_spent();
    let opening = client.channels.open(client, (exchange.place(), exchange.port()), request, is_bodiless);
    let (call, answer, mut to_app) =
        unless(|cx| respond.poll_reset(cx), body.during(opening)).await??.map_err(Failure::Refused)?;

    let outcome = {
        let upload = pin!(async {
            if !is_bodiless {
                let _ = pass_on(&mut body, &mut to_app, &tally.request_bytes).await;
                body.hold().await;
            }
        });
        let download = async {
            let (head, from_app) = match unless(|cx| respond.poll_reset(cx), answer).await? {
                Ok(response) => response.into_parts(),
                Err(error) => return Err(unanswered(error, &call, respond)),
            };
            let (head, mut from_app) = (heads::response(exchange, head), Intake::new(from_app));
            client.note_answered();
            // A trailers-only answer must stay one frame.
            let is_whole = from_app.is_spent();
            let stream =
                respond.send_response(head.map_err(Failure::Refused)?, is_whole).map_err(Gone::from)?;
            if !is_whole {
                pass_on(&mut from_app, &mut Outlet::new(stream), &tally.response_bytes).await?;
            }
            Ok(())
        };
        Side::new(upload).during(pin!(download)).await
    };
    // The app's last word ends a call, whatever the client has yet to send. A stream that is over takes no notice.
    to_app.reset(Reason::CANCEL);
    outcome
}

fn unanswered(error: h2::Error, call: &channel::Call, respond: &mut Respond) -> Failure {
    match error.reason().filter(|_| error.is_remote()) {
        // The app's GOAWAY says that it has not begun this call, so the client may safely repeat it.
        Some(Reason::NO_ERROR) if error.is_go_away() => respond.send_reset(Reason::REFUSED_STREAM),
        Some(reason) if error.is_reset() => respond.send_reset(as_failure(reason)),
        // We have passed the client's own reset on.
        None if error.is_reset() && !error.is_library() => {}
        _ => return Failure::Refused(call.explain(&error)),
    }
    Failure::Cut
}

/// Carries one direction to its end, or passes on the reset that cuts it.
async fn pass_on(from: &mut Intake, to: &mut Outlet, tally: &Cell<u64>) -> Result<(), Gone> {
    loop {
        let data = match to.during(from.next()).await? {
            Ok(Piece::Data(data)) => Bytes::from(data),
            Ok(Piece::End(trailers)) => return to.finish(Bytes::new(), trailers),
            Err(Gone(reason)) => {
                to.reset(as_failure(reason));
                return Err(Gone(reason));
            }
        };
        tally.update(|bytes| bytes + data.len() as u64);
        if from.is_spent() {
            return to.finish(data, None);
        }
        from.meanwhile(to.send(data)).await?;
    }
}

/// A cut stream must not look as if all were well.
fn as_failure(reason: Reason) -> Reason {
    if reason == Reason::NO_ERROR { Reason::INTERNAL_ERROR } else { reason }
}
