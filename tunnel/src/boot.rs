//! What the host leaves in the initramfs for init, in a virtual machine that Ringway boots.
//!
//! One executable writes and reads all this, so unlike [`control`](crate::control) it may change freely.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::stdio::Wiring;

/// The executable. Its name becomes the name of process 1.
pub const INIT_PATH: &str = "/ringway-init";

/// Holds the kernel's modules, not compressed. Their names sort in the order of loading.
pub const MODULES_PATH: &str = "/modules";

/// Ends the name of a module that the guest can boot without.
pub const OPTIONAL_MODULE: &str = ".optional";

/// Holds a [`Boot`], as JSON.
pub const BOOT_PATH: &str = "/boot.json";

/// What one sandbox runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    pub hostname: String,
    pub command: Vec<OsString>,
    /// The command's complete environment.
    pub env: Vec<(OsString, OsString)>,
    /// Where the command starts, as the guest sees it.
    pub workdir: OsString,
    pub stdio: Wiring,
}

/// A plan, and what the guest takes over from the host.
#[derive(Debug, Serialize, Deserialize)]
pub struct Boot {
    pub plan: Plan,
    /// The name of the virtio-fs share that is the root.
    pub files_tag: String,
    pub user: u32,
    pub group: u32,
    pub umask: u32,
    /// The command's soft limit.
    pub descriptor_limit: Option<u64>,
    /// Fresh random bytes, for this guest alone.
    pub seed: [u8; 32],
    /// When this was written.
    pub unix_us: u64,
}
