//! Starting and stopping the cores, and choosing one for a guest.

use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use ringway_relay::{Reactor, RingSize};
use ringway_tunnel::limits::STREAMS_PER_CONNECTION;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::caps::{self, CapChoices};
use crate::core::Core;
use crate::descriptors;
use crate::guest::{Error, Guest, GuestConfig, Placement};
use crate::hybrid::HybridSocket;
use crate::mailbox::{self, GuestId, Mailbox};
use crate::web::{Web, WebConfig};

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Data-plane threads; `None` is one for each allowed CPU.
    pub cores: Option<NonZeroUsize>,
}

/// Both parts are whole sentences, for people.
#[derive(Debug, thiserror::Error)]
#[error("{cause} {remedy}")]
pub struct StartError {
    cause: String,
    remedy: &'static str,
}

impl StartError {
    pub fn cause(&self) -> &str {
        &self.cause
    }

    pub fn remedy(&self) -> &str {
        self.remedy
    }

    fn from_io(error: impl Into<std::io::Error>) -> Self {
        Self {
            cause: format!("A data-plane thread cannot start: {}.", error.into()),
            remedy: "Raise the limits on threads (`ulimit -u`) and descriptors (`ulimit -n`), or use fewer cores.",
        }
    }
}

struct Thread {
    mailbox: Mailbox,
    handle: JoinHandle<()>,
    /// Each of the core's guests holds a clone.
    load: Arc<()>,
}

/// Dropping it closes every connection and stops the threads.
pub struct Proxy {
    threads: Vec<Thread>,
    next_guest: AtomicU64,
    streams_per_tunnel: u32,
}

impl Proxy {
    /// Raises the soft descriptor limit to the hard one and starts the cores. Call it before anything else that
    /// needs io_uring: its error explains a refusal.
    pub fn start(config: Config) -> Result<Self, StartError> {
        descriptors::raise_limit();
        caps::set(CapChoices::default());
        let allowed = sched_getaffinity(None).map_err(StartError::from_io)?;
        let cpus: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let cores = config.cores.map_or(cpus.len(), NonZeroUsize::get);
        // With CPUs to spare, the scheduler can move a core away from a busy one.
        let is_pinned = cores >= cpus.len();
        let mut proxy = Self {
            threads: Vec::new(),
            next_guest: AtomicU64::new(0),
            streams_per_tunnel: STREAMS_PER_CONNECTION,
        };
        for (index, &cpu) in cpus.iter().cycle().take(cores).enumerate() {
            proxy.threads.push(spawn(index, is_pinned.then_some(cpu))?);
        }
        Ok(proxy)
    }

    /// Has guests added from now on roll over to a fresh tunnel after this many streams, instead of 2^29.
    pub fn set_streams_per_tunnel(&mut self, streams: u32) {
        self.streams_per_tunnel = streams.min(STREAMS_PER_CONNECTION);
    }

    /// Replaces the default caps, for the whole process. Call it before the first guest is added.
    pub fn set_caps(&self, choices: CapChoices) {
        caps::set(choices);
    }

    /// Has the cores serve HTTP routes. Call it once.
    pub fn start_web(&self, config: WebConfig) -> Web {
        Web::start(config, self.threads.iter().map(|thread| thread.mailbox.clone()).collect())
    }

    /// Serves a vsock device on `config.listener`, on the core with the fewest guests.
    pub async fn add_guest(&self, config: GuestConfig) -> Result<Guest, Error> {
        Guest::add(self.place(), config, self.streams_per_tunnel).await
    }

    /// Likewise, for a guest whose VMM serves the device itself. `name` is for logs.
    pub async fn add_hybrid_guest(&self, name: String, socket: HybridSocket) -> Result<Guest, Error> {
        Guest::add_hybrid(self.place(), name, socket, self.streams_per_tunnel).await
    }

    fn place(&self) -> Placement {
        let (core, thread) = (self.threads.iter().enumerate())
            .min_by_key(|(_, thread)| Arc::strong_count(&thread.load))
            .expect("there is at least one core");
        let id = GuestId(self.next_guest.fetch_add(1, Ordering::Relaxed));
        Placement { id, core, mailbox: thread.mailbox.clone(), load: thread.load.clone() }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.threads.iter().for_each(|thread| thread.mailbox.send(Core::stop));
        for thread in self.threads.drain(..) {
            let _ = thread.handle.join();
        }
    }
}

fn spawn(index: usize, cpu: Option<usize>) -> Result<Thread, StartError> {
    let (mailbox, inbox) = mailbox::new().map_err(StartError::from_io)?;
    let (report, started) = mpsc::sync_channel(1);
    let body = move || {
        if let Some(cpu) = cpu {
            let mut cpus = CpuSet::new();
            cpus.set(cpu);
            if let Err(error) = sched_setaffinity(None, &cpus) {
                tracing::warn!("cannot pin core {index} to CPU {cpu}: {error}");
            }
        }
        match Reactor::new(RingSize::Large) {
            Ok(mut reactor) => {
                let poster = match reactor.poster() {
                    Ok(poster) => poster,
                    Err(error) => return drop(report.send(Err(StartError::from_io(error)))),
                };
                let _ = report.send(Ok(()));
                let mut core = Core::new(&mut reactor, poster, inbox);
                // A daemon that answers its API but moves no bytes is worse than one that is restarted.
                if catch_unwind(AssertUnwindSafe(|| ringway_relay::run(&mut reactor, &mut core))).is_err() {
                    std::process::abort();
                }
            }
            Err(error) => drop(report.send(Err(StartError { cause: error.cause, remedy: error.remedy }))),
        }
    };
    let handle = thread::Builder::new()
        .name(format!("ringway-core{index}"))
        .spawn(body)
        .map_err(StartError::from_io)?;
    started.recv().expect("the thread reports before it ends")?;
    Ok(Thread { mailbox, handle, load: Arc::default() })
}
