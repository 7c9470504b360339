//! What the control plane does to let sandboxes out, for `run` and the daemon alike.

mod grant;
mod log;

use std::sync::Arc;

use ringway_egress::{Authority, Config, Denial, Egress};
use ringway_proxy::{Outbound, is_own_port};
use serde_json::{Value, json};

pub use self::grant::{Grant, is_granted};
use self::log::HostPortLog;
use crate::error::Result;
use crate::sandbox::Id;
use crate::settings::EgressSettings;

/// What all the sandboxes of this process share.
pub struct WayOut {
    pub authority: Arc<Authority>,
    pub log: HostPortLog,
}

impl WayOut {
    pub fn start(settings: &EgressSettings) -> Result<Self> {
        let config = Config { dns: settings.dns, rules_dir: settings.rules_dir.clone(), is_own_port };
        Ok(Self { authority: Authority::start(config)?, log: HostPortLog::start()? })
    }

    /// What the data plane is told of one sandbox.
    pub fn outbound(
        &self,
        id: &Id,
        egress: Arc<Egress>,
        identity_headers: bool,
        host_ports: Vec<u16>,
    ) -> Outbound {
        let identity = identity_headers.then(|| id.to_string());
        Outbound { egress, identity, host_ports, on_host_port: Box::new(self.log.of_sandbox(id)) }
    }
}

/// A denial as a JSON object, with its words for a person and the flag that would allow it.
pub fn describe(denial: &Denial) -> Value {
    let mut details = json!(denial);
    details["message"] = denial.to_string().into();
    details["flag"] = denial.flag().into();
    details
}
