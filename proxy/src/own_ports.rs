//! The TCP ports on which this process listens. No guest is let through to one.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How many listeners each has. They may be on different addresses.
static CLAIMS: Mutex<BTreeMap<u16, usize>> = Mutex::new(BTreeMap::new());

fn claims() -> MutexGuard<'static, BTreeMap<u16, usize>> {
    CLAIMS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn is_own_port(port: u16) -> bool {
    claims().contains_key(&port)
}

/// Makes a port our own until it is dropped. Every listener on a core holds one.
#[derive(Debug)]
pub struct OwnPort(u16);

impl OwnPort {
    pub fn claim(port: u16) -> Self {
        *claims().entry(port).or_default() += 1;
        Self(port)
    }
}

impl Drop for OwnPort {
    fn drop(&mut self) {
        let mut claims = claims();
        if let Some(count @ 2..) = claims.remove(&self.0) {
            claims.insert(self.0, count - 1);
        }
    }
}
