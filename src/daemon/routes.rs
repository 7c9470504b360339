//! A sandbox as its HTTP routes see it: what the data plane is told, and the token that guards it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_http::{Backend, Site, SiteOptions};
use ringway_proxy::Web;

use super::Spec;
use crate::error::Result;
use crate::sandbox::{HostHeader, Id};
use crate::secret::Secret;

pub struct Routes {
    web: Web,
    id: Id,
    options: SiteOptions,
    /// Held while the data plane is told, so that the last change is the one in force.
    current: Mutex<Current>,
}

struct Current {
    token: Secret,
    /// `None` while the id is not this sandbox's to publish.
    backend: Option<Backend>,
}

impl Routes {
    pub(super) fn new(web: Web, id: Id, spec: &Spec) -> Result<Self> {
        let options = SiteOptions {
            secure_access: spec.secure_access,
            rewrite_host: spec.host_header == HostHeader::Rewrite,
            keep_prefix: spec.keep_prefix,
        };
        Ok(Self {
            web,
            id,
            options,
            current: Mutex::new(Current { token: Secret::generate()?, backend: None }),
        })
    }

    pub(super) fn publish(&self, backend: Backend) {
        let mut current = self.current();
        current.backend = Some(backend);
        self.web.publish(self.site_of(&current));
    }

    pub(super) fn withdraw(&self) {
        let mut current = self.current();
        current.backend = None;
        self.web.withdraw(self.id.as_str());
    }

    pub fn token(&self) -> String {
        self.current().token.reveal().into()
    }

    /// Returns the new token. The old one, and every link, cookie and route signed with it, is now refused.
    pub fn rotate_token(&self) -> Result<String> {
        let mut current = self.current();
        if current.backend.is_none() {
            return Err(ringway_proxy::Error::Removed.into());
        }
        current.token = Secret::generate()?;
        self.web.publish(self.site_of(&current));
        Ok(current.token.reveal().into())
    }

    /// What signs its links.
    pub fn site(&self) -> Site {
        self.site_of(&self.current())
    }

    fn site_of(&self, Current { token, backend }: &Current) -> Site {
        Site::new(self.id.as_str(), token.reveal(), self.options, backend.unwrap_or(Backend::Starting))
    }

    fn current(&self) -> MutexGuard<'_, Current> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
