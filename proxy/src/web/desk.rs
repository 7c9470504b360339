//! One core's access to the routes, for its front and for its tasks.

use std::cell::{Cell, RefCell};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwap, Cache};
use ringway_http::{Answer, Caller, Context, Door, Place, Record, Refusal, Verdict};
use ringway_relay::Conduit;
use ringway_relay::pipe::{Far, pipe};

use super::client::{Arrival, Job};
use super::{Excuse, Table, Web};
use crate::caps::Visit;

/// With the visit that it serves, if it is a task's.
#[derive(Clone)]
pub(crate) struct Desk(Rc<Inner>, Visit);

struct Inner {
    web: Web,
    core: usize,
    table: RefCell<Cache<Arc<ArcSwap<Table>>, Arc<Table>>>,
    /// Pipes that the front has yet to take.
    arrivals: RefCell<Vec<Arrival>>,
    is_draining: Cell<bool>,
}

impl Desk {
    pub(super) fn new(web: Web, core: usize) -> Self {
        let table = RefCell::new(Cache::new(Arc::clone(&web.0.table)));
        Self(
            Rc::new(Inner { web, core, table, arrivals: RefCell::default(), is_draining: Cell::new(false) }),
            Visit::default(),
        )
    }

    pub(crate) fn for_visit(&self, visit: Visit) -> Self {
        Self(Rc::clone(&self.0), visit)
    }

    pub(crate) fn visit(&self) -> &Visit {
        &self.1
    }

    pub(crate) fn web(&self) -> &Web {
        &self.0.web
    }

    /// The index of the core that it serves.
    pub(crate) fn core(&self) -> usize {
        self.0.core
    }

    pub(crate) fn head_timeout(&self) -> Duration {
        self.visit().allowance(self.0.web.0.config.head_timeout)
    }

    pub(crate) fn idle_timeout(&self) -> Duration {
        self.visit().allowance(self.0.web.0.config.idle_timeout)
    }

    pub(crate) fn body_timeout(&self) -> Duration {
        self.0.web.0.config.body_timeout
    }

    pub(super) fn begin_drain(&self) {
        self.0.is_draining.set(true);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.0.is_draining.get()
    }

    /// Whether the next answer ends this caller's connection. HTTP/2 has its own way to say so.
    pub(super) fn is_last_answer(&self, caller: &Caller) -> bool {
        self.is_draining() && !caller.is_http2
    }

    fn with_context<T>(&self, visit: impl FnOnce(&Context<'_>) -> T) -> T {
        let (config, mut table) = (&self.0.web.0.config, self.0.table.borrow_mut());
        let (sites, keeps_records) = (&**table.load(), config.on_record.is_some());
        visit(&Context { policy: &config.policy, sites, now: SystemTime::now(), keeps_records })
    }

    /// Routes, authorises and rewrites the request whose head is the first `head_bytes`. It does not carry it.
    pub(crate) fn admit(&self, caller: &Caller, bytes: &[u8], head_bytes: usize) -> Verdict {
        self.with_context(|context| ringway_http::admit(bytes, head_bytes, caller, context))
    }

    /// The answer to a request that cannot be read.
    pub(crate) fn turn_away(&self, caller: &Caller, refusal: Refusal) -> Answer {
        self.with_context(|context| context.turn_away(caller, refusal))
    }

    /// Logs a request that has just ended. It has a record only if there is a log.
    pub(crate) fn record(&self, record: Option<Box<Record>>) {
        if let (Some(record), Some(on_record)) = (record, &self.0.web.0.config.on_record) {
            on_record(record.finish(SystemTime::now()));
        }
    }

    /// A new HTTP/1.1 connection to the front.
    pub(crate) fn converse(&self, caller: &Caller) -> Far {
        self.open(caller.clone(), Job::Read(Vec::new()))
    }

    /// Raw bytes to a guest's port, on any core. If nothing listens there, it is reset.
    pub(crate) fn dial(&self, place: Place, port: u16, excuse: Excuse) -> Far {
        // It makes no request, so nobody asks who it is.
        let address = Ipv4Addr::UNSPECIFIED.into();
        self.open(
            Caller { address, door: Door::Gateway, is_tls: false, is_http2: true },
            Job::Raw(place, port, excuse),
        )
    }

    fn open(&self, caller: Caller, job: Job) -> Far {
        let ((near, far), visit) = (pipe(), self.visit().clone());
        self.0.arrivals.borrow_mut().push(Arrival { conduit: Conduit::Pipe(near), caller, visit, job });
        far
    }

    pub(super) fn take_arrivals(&self) -> Vec<Arrival> {
        self.0.arrivals.take()
    }
}
