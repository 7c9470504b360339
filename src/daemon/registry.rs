//! The sandboxes, by id. An id is taken from the start of its creation until nothing is left of it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ringway_proxy::Proxy;

use super::counters::Totals;
use super::events::Events;
use super::{Sandbox, Spec, StateDir, forwards, scratch, supervisor};
use crate::error::{Code, Result};
use crate::gateway::Gateway;
use crate::limits::MAX_SANDBOXES;
use crate::outbound::{Grant, WayOut};
use crate::sandbox::{Id, Runtime};
use crate::secret::Secret;
use crate::settings::Settings;
use crate::store::{self, Change, Record, Store};

pub struct Registry {
    table: Mutex<Table>,
    pub(super) proxy: Proxy,
    pub gateway: Gateway,
    pub way_out: WayOut,
    pub events: Arc<Events>,
    pub(super) state_dir: StateDir,
    pub(super) store: Store,
    pub settings: Settings,
}

#[derive(Default)]
struct Table {
    sandboxes: BTreeMap<Id, Arc<Sandbox>>,
    /// What deleted sandboxes carried.
    history: Totals,
    closed: bool,
}

impl Registry {
    pub(super) fn new(
        proxy: Proxy,
        gateway: Gateway,
        way_out: WayOut,
        state_dir: StateDir,
        store: Store,
        settings: Settings,
    ) -> Self {
        let events = Arc::new(Events::new());
        Self { table: Mutex::default(), proxy, gateway, way_out, events, state_dir, store, settings }
    }

    /// Returns once the sandbox is ready. After an error, nothing is left of it.
    pub async fn create(self: &Arc<Self>, mut spec: Spec) -> Result<Arc<Sandbox>> {
        let Settings { mock, max_forwards, .. } = self.settings;
        spec.settle(&self.settings).await?;
        if spec.ports.len() > max_forwards {
            return Err(forwards::too_many(max_forwards));
        }
        let id = spec.id.take().map_or_else(Id::generate, Ok)?;
        let needs_scratch = spec.workdir.is_none() && spec.runtime != Runtime::Attach && !mock;
        let scratch = needs_scratch.then(|| scratch::choose(&id)).transpose()?;
        let record = Record::new(id, spec, Secret::generate()?, scratch);
        let (grants, begin) = (Grant::all(&record.grants)?, Change::begin(&record));
        let sandbox = Arc::new(Sandbox::new(record, grants, self));
        self.insert(&sandbox)?;
        // With no wait between, so that no change of the sandbox reaches the store first.
        let begun = sandbox.write(begin);
        supervisor::create(Arc::clone(self), Arc::clone(&sandbox), begun).await?;
        Ok(sandbox)
    }

    fn insert(&self, sandbox: &Arc<Sandbox>) -> Result<()> {
        let mut table = self.table();
        if table.closed {
            Err(store::stopping())
        } else if table.sandboxes.contains_key(&sandbox.id) {
            let cause = format!("the id `{}` is taken", sandbox.id);
            Err(Code::Conflict.because(cause, "Delete that sandbox, choose another id, or leave `id` out."))
        } else if table.sandboxes.len() >= MAX_SANDBOXES {
            Err(Code::RateLimited
                .because(format!("there are {MAX_SANDBOXES} sandboxes already"), "Delete some."))
        } else {
            table.sandboxes.insert(sandbox.id.clone(), Arc::clone(sandbox));
            Ok(())
        }
    }

    pub(super) fn put_back(&self, sandbox: &Arc<Sandbox>) {
        self.table().sandboxes.insert(sandbox.id.clone(), Arc::clone(sandbox));
    }

    /// Frees the id of a sandbox that has stopped.
    pub(super) fn forget(&self, sandbox: &Sandbox) {
        let mut table = self.table();
        table.sandboxes.remove(&sandbox.id);
        table.history.add_history(&sandbox.last_counters.borrow());
    }

    pub fn get(&self, id: &str) -> Result<Arc<Sandbox>> {
        self.table().sandboxes.get(id).cloned().ok_or_else(|| {
            Code::NotFound.because(format!("there is no sandbox {id:?}"), "List them with GET /v1/sandboxes.")
        })
    }

    /// In the order of their ids.
    pub fn list(&self) -> Vec<Arc<Sandbox>> {
        self.table().sandboxes.values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.table().sandboxes.len()
    }

    /// The counters of every sandbox, past and present.
    pub async fn totals(&self) -> Totals {
        // Taken together, so that a sandbox deleted meanwhile counts once.
        let (mut totals, sandboxes) = {
            let table = self.table();
            (table.history, Vec::from_iter(table.sandboxes.values().cloned()))
        };
        for sandbox in sandboxes {
            totals.add(&sandbox.counters().await);
        }
        totals
    }

    /// Cuts what new rule files deny, each time that they change.
    pub(super) async fn follow_rule_files(&self) -> Infallible {
        let mut changes = self.way_out.authority.changes();
        while changes.changed().await.is_ok() {
            // Apart, so that one that is starting holds up no other.
            for sandbox in self.list() {
                tokio_uring::spawn(async move { sandbox.recheck().await });
            }
        }
        std::future::pending().await
    }

    /// Lets go of every sandbox, which runs on, and refuses further changes. Creations under way fail.
    pub(super) async fn close(&self) {
        self.table().closed = true;
        let sandboxes = self.list();
        sandboxes.iter().for_each(|sandbox| _ = sandbox.released.set(()));
        for sandbox in sandboxes {
            sandbox.gone().await;
        }
        tokio::join!(self.store.close(), self.events.close(), self.way_out.log.flush());
        if let Some(log) = &self.gateway.access_log {
            log.flush().await;
        }
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
