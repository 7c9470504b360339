//! A TLS or HTTP/2 client that reaches no app, and yet stays.
//!
//! Nothing times an answer, so such a client could keep its place for ever by not reading one of ours.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Instant;

use ringway_relay::caps::crowding;

use super::runtime::{Runtime, Socket, Timer};
use crate::web::Desk;

/// Runs `work`, which serves the client. Until a request has reached an app, it looks at the client each time that
/// all its timeouts could have run out. It gives up on one that has stopped reading, or whose place is needed.
pub(super) fn watch<'a>(
    runtime: &Runtime,
    socket: &'a Socket,
    desk: &'a Desk,
    mut work: Pin<&'a mut impl Future<Output = ()>>,
) -> impl Future<Output = ()> {
    let next_look = || Instant::now().checked_add(desk.head_timeout().saturating_add(desk.idle_timeout()));
    let (mut look, mut was_unsent) = (next_look().map(|due| (Timer::new(runtime), due)), 0);
    poll_fn(move |cx| {
        if work.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        look.take_if(|_| desk.visit().has_reached_app());
        while let Some((timer, due)) = &mut look
            && timer.poll_until(cx, *due).is_ready()
        {
            let unsent = socket.unsent();
            let has_stalled = (1..=unsent).contains(&std::mem::replace(&mut was_unsent, unsent));
            match next_look() {
                Some(next) if desk.visit().is_welcome() && !has_stalled && crowding().is_none() => {
                    *due = next
                }
                _ => return Poll::Ready(()),
            }
        }
        Poll::Pending
    })
}
