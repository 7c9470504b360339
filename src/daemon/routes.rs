//! A sandbox as its HTTP routes see it: what the data plane is told, and the token that guards it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use ringway_http::{Backend, Site, SiteOptions};
use ringway_proxy::Web;

use super::{Sandbox, Spec};
use crate::error::Result;
use crate::sandbox::{HostHeader, Id};
use crate::secret::Secret;
use crate::store::Change;

pub struct Routes {
    web: Web,
    id: Id,
    options: SiteOptions,
    /// Gated forwards read it from their core.
    token: Arc<ArcSwap<Secret>>,
    /// Held while the token is replaced, so that the store and the routes end with the same one.
    turn: tokio::sync::Mutex<()>,
    /// `None` while the id is not this sandbox's to publish. It is held while the data plane is told, so that the
    /// last change is the one in force.
    backend: Mutex<Option<Backend>>,
}

impl Routes {
    pub(super) fn new(web: Web, id: Id, spec: &Spec, token: Secret) -> Self {
        let options = SiteOptions {
            secure_access: spec.secure_access,
            rewrite_host: spec.host_header == HostHeader::Rewrite,
            keep_prefix: spec.keep_prefix,
        };
        let token = Arc::new(ArcSwap::from_pointee(token));
        Self { web, id, options, token, turn: tokio::sync::Mutex::default(), backend: Mutex::default() }
    }

    pub(super) fn publish(&self, backend: Backend) {
        let mut current = self.backend();
        *current = Some(backend);
        self.web.publish(self.site_of(*current));
    }

    pub(super) fn withdraw(&self) {
        let mut current = self.backend();
        *current = None;
        self.web.withdraw(self.id.as_str());
    }

    pub fn token(&self) -> String {
        self.token.load().reveal().into()
    }

    /// Tells whether what is offered is the token of that moment. It takes no lock.
    pub(super) fn token_check(&self) -> impl Fn(&[u8]) -> bool + Send + use<> {
        let token = Arc::clone(&self.token);
        move |offered| token.load().matches(offered)
    }

    fn replace_token(&self, token: Secret) {
        let current = self.backend();
        self.token.store(token.into());
        if current.is_some() {
            self.web.publish(self.site_of(*current));
        }
    }

    /// What signs its links.
    pub fn site(&self) -> Site {
        self.site_of(*self.backend())
    }

    fn site_of(&self, backend: Option<Backend>) -> Site {
        let backend = backend.unwrap_or(Backend::Starting);
        Site::new(self.id.as_str(), self.token.load().reveal(), self.options, backend)
    }

    fn backend(&self) -> MutexGuard<'_, Option<Backend>> {
        self.backend.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sandbox {
    /// Returns the new token. The old one, and every link, cookie and route signed with it, is now refused.
    pub async fn rotate_token(&self) -> Result<String> {
        let _turn = self.routes.turn.lock().await;
        self.check_present()?;
        let token = Secret::generate()?;
        self.write(Change::Token(token.reveal().into())).await?;
        self.routes.replace_token(token);
        Ok(self.routes.token())
    }
}
