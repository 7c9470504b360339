//! The resolver that guests ask.
//!
//! `stream` takes queries off a guest's stream, `query` reads one and writes its answer, `lookup` decides it,
//! `upstream` asks the real resolver, and `reply` keeps what belongs of that one's reply.
//! All of it runs on one thread, which is started by the first stream.

mod lookup;
mod query;
mod reply;
mod servers;
mod stream;
mod upstream;

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use ringway_relay::pipe::Far;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::sync::{Semaphore, mpsc};

use crate::bucket::Bucket;
use crate::egress::Egress;
use crate::limits::{MAX_DNS_BACKLOG_BYTES, MAX_DNS_STREAMS, MAX_LOOKUPS, QUERY_BURST, QUERY_INTERVAL};
use servers::Servers;

/// How messages lie on a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Each behind its length (RFC 1035, 4.2.2).
    Tcp,
    /// Each in a datagram of the guest's.
    Capsules,
}

/// One sandbox's share of the resolver. Nothing is shared between sandboxes but the thread, whose work for each is
/// bounded by `pace`.
pub struct Quota {
    streams: Arc<Semaphore>,
    lookups: Semaphore,
    backlog_bytes: Arc<Semaphore>,
    /// Streams get this lock in the order that they asked for it.
    pace: tokio::sync::Mutex<Bucket>,
}

impl Quota {
    pub fn new() -> Self {
        Self {
            streams: Arc::new(Semaphore::new(MAX_DNS_STREAMS)),
            lookups: Semaphore::new(MAX_LOOKUPS),
            backlog_bytes: Arc::new(Semaphore::new(MAX_DNS_BACKLOG_BYTES)),
            pace: Bucket::new(QUERY_BURST, QUERY_INTERVAL, Instant::now()).into(),
        }
    }
}

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

pub struct Resolver {
    pub servers: Servers,
    /// Bounded by the sandboxes' caps on streams. The thread ends when this is dropped.
    tasks: Mutex<Option<mpsc::UnboundedSender<Task>>>,
    /// The thread is started from a core, and would otherwise be pinned with it.
    cpus: Option<CpuSet>,
}

impl Resolver {
    pub fn new(upstream: Option<SocketAddr>) -> Self {
        let servers = Servers::new(upstream, "/etc/resolv.conf".into());
        Self { servers, tasks: Mutex::default(), cpus: sched_getaffinity(None).ok() }
    }

    fn spawn(&self, task: Task) -> bool {
        let mut tasks = crate::lock(&self.tasks);
        if tasks.as_ref().is_none_or(mpsc::UnboundedSender::is_closed) {
            let ((sender, receiver), cpus) = (mpsc::unbounded_channel(), self.cpus);
            let thread = thread::Builder::new().name("ringway-dns".into()).spawn(move || run(receiver, cpus));
            *tasks = thread.is_ok().then_some(sender);
        }
        tasks.as_ref().is_some_and(|tasks| tasks.send(task).is_ok())
    }
}

fn run(mut tasks: mpsc::UnboundedReceiver<Task>, cpus: Option<CpuSet>) {
    if let Some(cpus) = cpus {
        let _ = sched_setaffinity(None, &cpus);
    }
    match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(async {
            while let Some(task) = tasks.recv().await {
                tokio::spawn(task);
            }
        }),
        Err(error) => tracing::warn!("cannot start the resolver: {error}"),
    }
}

pub fn serve(egress: &Arc<Egress>, far: Far, framing: Framing) -> bool {
    let Ok(slot) = egress.quota.streams.clone().try_acquire_owned() else {
        egress.deny_for_cap("DNS streams");
        return false;
    };
    let served = egress.clone();
    egress.authority.resolver.spawn(Box::pin(async move {
        stream::serve(&served, &far, framing).await;
        drop(slot);
    }))
}
