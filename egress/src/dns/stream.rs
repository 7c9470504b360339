//! One stream of a guest's queries. They are answered side by side, each when it is ready.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Instant;

use ringway_relay::pipe::Far;
use ringway_tunnel::capsule;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;

use super::{Framing, lookup};
use crate::egress::Egress;
use crate::limits::{MAX_QUERY_BYTES, MAX_STREAM_QUERIES};

/// The stream is to be reset.
struct Broken;

/// Bytes, and their share of the sandbox's backlog.
type Held = (Vec<u8>, OwnedSemaphorePermit);

fn hold(egress: &Egress, bytes: Vec<u8>) -> Result<Held, Broken> {
    match egress.quota.backlog_bytes.clone().try_acquire_many_owned(bytes.len() as u32) {
        Ok(share) => Ok((bytes, share)),
        Err(_) => {
            egress.deny_for_cap("waiting DNS bytes");
            Err(Broken)
        }
    }
}

/// The lookups end with the stream. After a FIN they are answered first.
pub async fn serve(egress: &Arc<Egress>, far: &Far, framing: Framing) {
    let (answers, ready) = mpsc::channel(MAX_STREAM_QUERIES);
    let both = async { tokio::try_join!(read(egress, far, framing, answers), write(far, ready)) };
    tokio::select! {
        _ = poll_fn(|context| far.poll_closed(context)) => {}
        outcome = both => if outcome.is_ok() {
            far.finish();
        }
    }
}

async fn read(
    egress: &Arc<Egress>,
    far: &Far,
    framing: Framing,
    answers: mpsc::Sender<Result<Held, Broken>>,
) -> Result<(), Broken> {
    let (mut splitter, mut lookups) = (Splitter::new(framing), JoinSet::new());
    loop {
        let bytes = poll_fn(|context| far.poll_receive(context)).await.map_err(|_| Broken)?;
        if bytes.is_empty() {
            while lookups.join_next().await.is_some() {}
            return Ok(());
        }
        let (bytes, _share) = hold(egress, bytes)?;
        // A piece at a time, so that a run of empty messages never becomes one long list.
        for piece in bytes.chunks(MAX_QUERY_BYTES) {
            let messages = splitter.feed(piece)?;
            if messages.is_empty() {
                pace(egress).await;
            }
            for message in messages {
                let slot = answers.clone().reserve_owned().await.map_err(|_| Broken)?;
                pace(egress).await;
                while lookups.try_join_next().is_some() {}
                let egress = egress.clone();
                lookups.spawn(async move {
                    if let Some(answer) = lookup::answer(&egress, message, framing).await {
                        slot.send(hold(&egress, frame(&answer, framing)));
                    }
                });
            }
        }
    }
}

async fn write(far: &Far, mut ready: mpsc::Receiver<Result<Held, Broken>>) -> Result<(), Broken> {
    while let Some(answer) = ready.recv().await {
        let (bytes, _share) = answer?;
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            rest = &rest[poll_fn(|context| far.poll_send(context, rest)).await.map_err(|_| Broken)?..];
        }
    }
    Ok(())
}

/// Waits for the sandbox's turn. Rubbish and denied names count too, as they also cost the thread's time.
async fn pace(egress: &Egress) {
    let mut bucket = egress.quota.pace.lock().await;
    while let Err(wait) = bucket.take(0, Instant::now()) {
        egress.deny_for_cap("DNS queries a second");
        tokio::time::sleep(wait).await;
    }
}

pub fn frame(message: &[u8], framing: Framing) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(message.len() + 8);
    match framing {
        Framing::Tcp => bytes.extend((message.len() as u16).to_be_bytes().iter().chain(message)),
        Framing::Capsules => capsule::encode(message, &mut bytes),
    }
    bytes
}

enum Splitter {
    Tcp(Vec<u8>),
    Capsules(capsule::Decoder),
}

impl Splitter {
    fn new(framing: Framing) -> Self {
        match framing {
            Framing::Tcp => Self::Tcp(Vec::new()),
            Framing::Capsules => Self::Capsules(capsule::Decoder::default()),
        }
    }

    /// Gives the messages that these bytes complete. A datagram that is too long for a query is dropped.
    fn feed(&mut self, bytes: &[u8]) -> Result<Vec<Vec<u8>>, Broken> {
        let mut messages = Vec::new();
        match self {
            Self::Capsules(decoder) => {
                let keep = |datagram: &[u8]| {
                    messages.extend((datagram.len() <= MAX_QUERY_BYTES).then(|| datagram.to_vec()));
                };
                decoder.feed(bytes, keep).map_err(|_| Broken)?;
            }
            Self::Tcp(partial) => {
                partial.extend(bytes);
                let mut rest = &partial[..];
                while let Some((length, after)) = rest.split_first_chunk() {
                    let length = usize::from(u16::from_be_bytes(*length));
                    if length > MAX_QUERY_BYTES {
                        return Err(Broken);
                    }
                    let Some((message, after)) = after.split_at_checked(length) else { break };
                    messages.push(message.to_vec());
                    rest = after;
                }
                *partial = rest.to_vec();
            }
        }
        Ok(messages)
    }
}
