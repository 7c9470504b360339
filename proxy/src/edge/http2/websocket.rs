//! A WebSocket on a stream (RFC 8441), as an HTTP/1.1 upgrade. Subprotocols and extensions are the app's affair.

use std::pin::pin;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use h2::Reason;
use h2::ext::Protocol;
use http::StatusCode;
use http::header::SEC_WEBSOCKET_ACCEPT;
use http::request::Parts;
use ring::rand::{SystemRandom, generate};
use ringway_http::{Body, Refusal};

use super::answer::{Reader, refuse};
use super::flow::{Gone, Intake, Outlet};
use super::request::{Framing, send_body, write_head};
use super::stream::pass_on;
use super::{Client, Respond};
use crate::edge::pipe::send_all;
use crate::edge::side::Side;

/// Any other CONNECT goes to the front as it is, and is refused there.
pub(super) fn is_asked_for(request: &Parts) -> bool {
    request.extensions.get::<Protocol>().is_some_and(|name| name.as_str().eq_ignore_ascii_case("websocket"))
}

pub(super) async fn carry(
    client: &Client,
    request: Parts,
    mut body: Intake,
    mut respond: Respond,
) -> Result<(), Gone> {
    let nonce = generate::<[u8; 16]>(&SystemRandom::new()).map_err(|_| Gone(Reason::INTERNAL_ERROR))?;
    let key = STANDARD.encode(nonce.expose());
    let head = write_head(&request, Framing::WebSocket(&key));
    drop(request);

    let far = client.take_pipe();
    let mut reader = Reader::new(&client.runtime, &far);
    // The client's bytes wait for the 101. Before it, they would be read as another request.
    let handshake = async {
        let _ = send_all(&far, &head).await;
        drop(head);
        reader.head(&mut respond).await
    };
    let head = body.during(handshake).await??;
    client.note_answered();
    let mut response = match head {
        Ok(head) if head.response.status() == StatusCode::SWITCHING_PROTOCOLS => head.response,
        // The gateway's health check. To this client, any 2xx would say that the WebSocket is open.
        Ok(head) if head.response.status().is_success() => {
            return refuse(&mut respond, Refusal::bad_answer("it does not open the WebSocket"), false);
        }
        Ok(head) => return body.meanwhile(pass_on(head, false, &mut reader, &mut respond)).await.map(drop),
        Err(refusal) => return refuse(&mut respond, refusal, false),
    };
    // The front has checked it.
    response.headers_mut().remove(SEC_WEBSOCKET_ACCEPT);
    *response.status_mut() = StatusCode::OK;
    let mut outlet = Outlet::new(respond.send_response(response, false)?);

    // RFC 8441, 5: END_STREAM is FIN, and RST_STREAM with CANCEL is RST.
    let upload = pin!(async { send_body(&far, &mut body, false).await.map(|()| far.finish()) });
    let mut upload = Side::new(upload);
    upload.during(pin!(reader.body(Body::until_close(), &mut outlet, Reason::CANCEL))).await?;
    upload.finish(|cx| far.poll_closed(cx)).await;
    Ok(())
}
