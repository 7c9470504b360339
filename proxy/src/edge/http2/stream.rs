//! One stream, as one HTTP/1.1 exchange on a pipe.
//!
//! Whatever ends it early drops the pipe, and so reaches the app as a reset.

use std::pin::pin;
use std::task::{Context, Poll};

use h2::Reason;
use http::request::Parts;
use http::{Method, StatusCode};
use ringway_http::Body;

use super::answer::{Head, Reader, refuse};
use super::flow::{Gone, Intake, Outlet, Piece};
use super::request::{Framing, send, send_body, write_head};
use super::{Client, Respond};
use crate::edge::limits::UPLOAD_LINGER;
use crate::edge::side::Side;

/// It is written out before its task starts. The fields that `h2` gives are large, and a task would hold them for life.
pub(super) struct Request {
    head: Vec<u8>,
    body: Intake,
    is_head: bool,
    is_chunked: bool,
}

impl Request {
    pub(super) fn new(parts: &Parts, body: Intake) -> Self {
        let framing = Framing::of(parts, &body);
        let (is_head, is_chunked) = (parts.method == Method::HEAD, framing == Framing::Chunked);
        Self { head: write_head(parts, framing), body, is_head, is_chunked }
    }
}

pub(super) async fn carry(client: &Client, mut request: Request, mut respond: Respond) -> Result<(), Gone> {
    let is_head = request.is_head;
    let far = client.take_pipe();
    let (outcome, uploaded) = {
        let upload = pin!(async {
            send(&far, &mut request.body, &std::mem::take(&mut request.head)).await?;
            send_body(&far, &mut request.body, request.is_chunked).await
        });
        let mut upload = Side::new(upload);
        let mut reader = Reader::new(&client.runtime, &far);
        let download = async {
            let head = reader.head(&mut respond).await?;
            client.note_answered();
            match head {
                Ok(head) => pass_on(head, is_head, &mut reader, &mut respond).await,
                Err(refusal) => refuse(&mut respond, refusal, is_head).map(|()| Outcome::Closed),
            }
        };
        let outcome = upload.during(pin!(download)).await?;
        // If the upload is given up, `h2` tells the client to stop with NO_ERROR, after the answer.
        let poll_stop = |cx: &mut Context<'_>| match outcome {
            Outcome::Accepted => far.poll_receive(cx).map(drop),
            _ => Poll::Ready(()),
        };
        (if reader.is_empty() { outcome } else { Outcome::Closed }, upload.finish(poll_stop).await.flatten())
    };
    match uploaded {
        Some(()) if outcome != Outcome::Closed && far.is_quiet() => client.keep_pipe(far),
        // Behind a FIN, the rest of the request reaches even a slow app.
        Some(()) => far.finish(),
        None => {
            drop(far);
            // curl 7.88 throws away an answer that the reset follows closely. Given time, it stops by itself.
            let discard = async { while let Ok(Piece::Data(_)) = request.body.next().await {} };
            client.runtime.within(UPLOAD_LINGER, discard).await;
        }
    }
    Ok(())
}

/// What a whole answer means for the rest of the request, and for the pipe.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The app may still be reading.
    Accepted,
    Declined,
    Closed,
}

pub(super) async fn pass_on(
    Head { response, body, keeps_alive }: Head,
    is_head: bool,
    reader: &mut Reader<'_>,
    respond: &mut Respond,
) -> Result<Outcome, Gone> {
    let status = response.status();
    let is_bodiless = is_head || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let body = if is_bodiless { Body::of_length(0) } else { body };
    let outcome = match keeps_alive && !body.is_until_close() {
        true if status.is_success() => Outcome::Accepted,
        true => Outcome::Declined,
        false => Outcome::Closed,
    };
    let mut outlet = Outlet::new(respond.send_response(response, body.is_done())?);
    if !body.is_done() {
        reader.body(body, &mut outlet, Reason::INTERNAL_ERROR).await?;
    }
    Ok(outcome)
}
