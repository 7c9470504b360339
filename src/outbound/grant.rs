//! The host ports that some sandbox may reach. None of them is ever one of Ringway's own listeners.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringway_proxy::is_own_port;

use crate::error::{Code, Error, Result};
use crate::limits::MAX_HOST_PORTS;

/// How many grants each port has.
static GRANTS: Mutex<BTreeMap<u16, usize>> = Mutex::new(BTreeMap::new());

/// While it lasts, no forward takes its port.
pub struct Grant(u16);

impl Grant {
    /// One more for a sandbox that has `held` already.
    pub fn new(port: NonZeroU16, held: usize) -> Result<Self> {
        if is_own_port(port.get()) {
            return Err(Code::Forbidden.because(
                format!("host port {port} is one of Ringway's own listeners"),
                "Name the port of another service. The API, the gateway and forwards cannot be granted.",
            ));
        }
        if held >= MAX_HOST_PORTS {
            return Err(too_many());
        }
        Ok(Self::restore(port))
    }

    /// One that was made before a restart. While its port is one of our own, the data plane denies it.
    pub fn restore(port: NonZeroU16) -> Self {
        *grants().entry(port.get()).or_default() += 1;
        Self(port.get())
    }

    /// Those that a sandbox starts with. A port that is named twice is granted once.
    pub fn all(ports: &[NonZeroU16]) -> Result<Vec<Self>> {
        let mut grants: Vec<Self> = Vec::new();
        for &port in ports {
            if !grants.iter().any(|grant| grant.0 == port.get()) {
                grants.push(Self::new(port, grants.len())?);
            }
        }
        Ok(grants)
    }

    pub fn port(&self) -> u16 {
        self.0
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let mut grants = grants();
        match grants.get_mut(&self.0) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = grants.remove(&self.0),
        }
    }
}

pub fn is_granted(port: u16) -> bool {
    grants().contains_key(&port)
}

fn grants() -> MutexGuard<'static, BTreeMap<u16, usize>> {
    GRANTS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn too_many() -> Error {
    Code::RateLimited
        .because(format!("a sandbox may have at most {MAX_HOST_PORTS} host ports"), "Grant it fewer.")
}
