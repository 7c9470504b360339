//! One sandbox's egress policy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ringway_egress::{Authority, Egress, Policy};

use super::Sandbox;
use super::events::Events;
use crate::error::Result;
use crate::outbound::describe;
use crate::sandbox::Id;
use crate::store::Change;

const FIELD: &str = "a `network_policy`";

pub(super) struct Rules {
    /// Held for the whole of a change, and while the guest is first told.
    pub turn: tokio::sync::Mutex<()>,
    pub egress: Arc<Egress>,
    /// Somebody has set a policy, if only one that denies all.
    is_given: AtomicBool,
}

impl Rules {
    pub fn new(authority: &Arc<Authority>, events: Arc<Events>, id: Id, policy: Option<Policy>) -> Self {
        let is_given = AtomicBool::new(policy.is_some());
        let on_denial = move |denial| events.publish("denial", &id, describe(&denial));
        let egress = authority.egress(policy.unwrap_or_default(), on_denial);
        Self { turn: tokio::sync::Mutex::default(), egress, is_given }
    }

    pub fn given(&self) -> Option<Policy> {
        self.is_given.load(Ordering::Relaxed).then(|| self.egress.policy())
    }
}

impl Sandbox {
    pub fn policy(&self) -> Result<Policy> {
        self.guest_to_let_out(FIELD)?;
        Ok(self.rules.egress.policy())
    }

    /// Returns the new policy, once it is in force and has cut what it denies. After an error nothing has changed.
    pub async fn change_policy(&self, change: impl FnOnce(&mut Policy) -> Result<()>) -> Result<Policy> {
        let _turn = self.rules.turn.lock().await;
        let guest = self.guest_to_let_out(FIELD)?;
        let mut policy = self.rules.egress.policy();
        change(&mut policy)?;
        self.write(Change::Policy(policy.clone())).await?;
        self.rules.egress.set_policy(policy.clone());
        self.rules.is_given.store(true, Ordering::Relaxed);
        if let Some(guest) = guest {
            // This fails only for a guest that has gone, with its connections.
            let _ = guest.recheck().await;
        }
        tracing::info!("sandbox {} has a new policy", self.id);
        Ok(policy)
    }

    /// Cuts what new rule files deny.
    pub(super) async fn recheck(&self) {
        let _turn = self.rules.turn.lock().await;
        if let Ok(Some(guest)) = self.guest_to_let_out(FIELD) {
            // This fails only for a guest that has gone, with its connections.
            let _ = guest.recheck().await;
        }
    }
}
