//! HTTP routes, on the data plane's threads.
//!
//! Each core has a [`Front`], which holds HTTP/1.1 clients between requests. It reads a head into private memory
//! and has `ringway_http` decide on it. Then it moves the client to the sandbox's core, if that is another, and
//! lends it to the sandbox's relay until the exchange is over. So every request is routed and authorised afresh,
//! and its bodies take a forward's path.

mod client;
mod desk;
mod dispatch;
mod drain;
mod filter;
mod front;
mod limits;
mod serve;
mod slow;

use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use ringway_http::limits::{BODY_TIMEOUT, HEAD_TIMEOUT, IDLE_TIMEOUT};
use ringway_http::{Caller, Door, Policy, Record, Site, Sites};
use ringway_relay::socket::reset_on_close;
use ringway_relay::{Conduit, Reactor};
use tokio::sync::oneshot;

use self::client::{Arrival, Job};
pub(crate) use self::desk::Desk;
pub(crate) use self::filter::Excuse;
use self::front::Entrance;
pub(crate) use self::front::{FRONT, Front};
use crate::caps::Visit;
use crate::edge::{self, Tls};
use crate::guest::Error;
use crate::listener;
use crate::mailbox::{GuestId, Mailbox};
use crate::sandboxes::Sandboxes;

/// Takes a connection of the API's listener, with the bytes that have been read from it.
pub type OnApiRequest = Box<dyn Fn(TcpStream, Vec<u8>) + Send + Sync>;

/// Its callbacks run on a core, and must never block.
pub struct WebConfig {
    pub policy: Policy,
    pub head_timeout: Duration,
    pub idle_timeout: Duration,
    pub body_timeout: Duration,
    /// Is given each finished request.
    pub on_record: Option<Box<dyn Fn(Record) + Send + Sync>>,
    /// Is given back each [adopted](Web::adopt) connection whose next request is for the API itself.
    pub on_api_request: Option<OnApiRequest>,
}

impl Default for WebConfig {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            head_timeout: HEAD_TIMEOUT,
            idle_timeout: IDLE_TIMEOUT,
            body_timeout: BODY_TIMEOUT,
            on_record: None,
            on_api_request: None,
        }
    }
}

/// It is replaced and never changed, so cores read it without a lock.
#[derive(Clone, Default)]
struct Table(HashMap<Arc<str>, Arc<Site>>);

impl Sites for Table {
    fn find(&self, id: &str) -> Option<&Site> {
        self.0.get(id).map(Arc::as_ref)
    }
}

struct Shared {
    config: WebConfig,
    table: Arc<ArcSwap<Table>>,
    cores: Vec<Mailbox>,
    /// Connections that have been dealt to the cores' edges.
    dealt: AtomicUsize,
    /// Clients that have been sent to a core, an edge or the API. Each counts once it has been sent.
    moves: AtomicUsize,
}

/// The control plane's handle on the routes.
#[derive(Clone)]
pub struct Web(Arc<Shared>);

impl Web {
    pub(crate) fn start(config: WebConfig, cores: Vec<Mailbox>) -> Self {
        let (table, dealt, moves) = Default::default();
        let web = Self(Arc::new(Shared { config, table, cores, dealt, moves }));
        for (index, mailbox) in web.0.cores.iter().enumerate() {
            let web = web.clone();
            mailbox
                .send(move |core, _| _ = core.front.get_or_insert_with(|| Front::new(Desk::new(web, index))));
        }
        web
    }

    /// Adds or replaces a sandbox's routes. Every request read from now on sees that.
    pub fn publish(&self, site: Site) {
        let site = Arc::new(site);
        self.change_table(|table| drop(table.0.insert(site.id().into(), Arc::clone(&site))));
    }

    pub fn withdraw(&self, id: &str) {
        self.change_table(|table| drop(table.0.remove(id)));
    }

    fn change_table(&self, change: impl Fn(&mut Table)) {
        self.0.table.rcu(|table| {
            let mut table = Table::clone(table);
            change(&mut table);
            table
        });
    }

    /// Serves a bound listener. A sandbox's own door closes with its guest, and so do the clients that came by it.
    pub async fn listen(&self, listener: TcpListener, door: Door) -> Result<(), Error> {
        self.open(listener, Entrance { door, tls: None }).await
    }

    /// Serves the gateway over TLS on a bound listener.
    pub async fn listen_tls(&self, listener: TcpListener, tls: Tls) -> Result<(), Error> {
        self.open(listener, Entrance { door: Door::Gateway, tls: Some(tls) }).await
    }

    async fn open(&self, listener: TcpListener, entrance: Entrance) -> Result<(), Error> {
        let (socket, (answer, answered)) = (listener::prepare(listener)?, oneshot::channel());
        let place = if let Door::Own { place, .. } = entrance.door { Some(place) } else { None };
        self.send(place.map_or(0, |place| place.core), move |front, reactor, sandboxes| {
            if place.is_none_or(|place| sandboxes.contains(GuestId(place.guest))) {
                front.listen(reactor, socket, entrance);
                let _ = answer.send(());
            }
        });
        answered.await.map_err(|_| Error::Removed)
    }

    /// Takes over a connection, of which `read` has been read.
    pub fn adopt(&self, client: TcpStream, read: Vec<u8>, caller: Caller) {
        if client.set_nonblocking(true).is_ok()
            && let Some(visit) = self.greet(client.as_fd(), &caller)
        {
            self.send_client(
                0,
                Arrival { conduit: Conduit::Socket(client.into()), caller, visit, job: Job::Read(read) },
            );
        }
    }

    /// Counts a new client. If that gives `None`, closing its socket resets it.
    fn greet(&self, socket: BorrowedFd<'_>, caller: &Caller) -> Option<Visit> {
        let visit = Visit::begin(caller.address, &self.0.config.policy.trusted_proxies);
        if visit.is_none() {
            reset_on_close(socket);
        }
        visit
    }

    pub fn idle_timeout(&self) -> Duration {
        self.0.config.idle_timeout
    }

    /// Whether a TLS or HTTP/2 client has yet to be sent bytes that its guest already counts as delivered.
    pub async fn is_delivering(&self) -> bool {
        for mailbox in &self.0.cores {
            let (answer, answered) = oneshot::channel();
            mailbox.send(|core, _| _ = answer.send(edge::is_delivering(&core.tasks)));
            if answered.await == Ok(true) {
                return true;
            }
        }
        false
    }

    /// Each client is in at most one mailbox, which bounds them.
    fn send_client(&self, core: usize, arrival: Arrival) {
        self.send(core, |front, reactor, sandboxes| front.receive(reactor, sandboxes, arrival));
        self.count_move();
    }

    /// TLS and HTTP/2 cost more than the rest of a request, so the gateway's connections go to each core in turn.
    fn send_to_edge(&self, arrival: edge::Arrival) {
        let (cores, home) = (&self.0.cores, arrival.home());
        let next = || self.0.dealt.fetch_add(1, Ordering::Relaxed) % cores.len();
        cores[home.map_or_else(next, |place| place.core)].send(move |core, reactor| {
            if let Some(front) = &core.front
                && home.is_none_or(|place| core.sandboxes.contains(GuestId(place.guest)))
            {
                arrival.serve(&mut core.tasks, reactor, front.desk());
            }
        });
        self.count_move();
    }

    fn count_move(&self) {
        self.0.moves.fetch_add(1, Ordering::SeqCst);
    }

    pub(crate) fn send(
        &self,
        core: usize,
        errand: impl FnOnce(&mut Front, &mut Reactor, &mut Sandboxes) + Send + 'static,
    ) {
        self.0.cores[core].send(|core, reactor| {
            if let Some(front) = &mut core.front {
                errand(front, reactor, &mut core.sandboxes);
            }
        });
    }
}
