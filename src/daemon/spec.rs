//! What a caller asks of a sandbox: the body of `POST /v1/sandboxes`.
//!
//! The store keeps it as JSON, so a field that is renamed or removed needs a migration.

use std::collections::{BTreeMap, BTreeSet};
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};
use std::path::PathBuf;

use ringway_egress::Policy;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::limits::MAX_TTL_SECONDS;
use crate::sandbox::{Blueprint, Choice, HostHeader, Id, Runtime, Wishes};
use crate::settings::Settings;

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Spec {
    #[serde(skip_serializing)]
    pub id: Option<Id>,
    pub runtime: Runtime,
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// The answer names the one in use.
    #[serde(skip_serializing)]
    pub workdir: Option<PathBuf>,
    pub rootfs: Option<PathBuf>,
    pub ports: Vec<NonZeroU16>,
    pub ttl_seconds: Option<NonZeroU64>,
    pub metadata: BTreeMap<String, String>,
    pub network_mode: NetworkMode,
    pub proxy_port: bool,
    pub http_port: bool,
    pub secure_access: bool,
    pub host_header: HostHeader,
    pub keep_prefix: bool,
    pub vsock_uds: Option<PathBuf>,
    kernel: Option<PathBuf>,
    vcpus: Option<NonZeroU32>,
    memory_mib: Option<NonZeroU32>,
    pub identity_headers: bool,

    // These can change, so the record takes them away.
    #[serde(skip_serializing)]
    pub host_ports: Vec<NonZeroU16>,
    #[serde(skip_serializing)]
    pub network_policy: Option<Policy>,

    // The daemon fills these in.
    #[serde(skip)]
    pub runtime_reason: String,
    #[serde(skip)]
    pub machine: Option<Blueprint>,
}

#[derive(Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkMode {
    #[default]
    Bridge,
    Host,
}

impl Spec {
    /// Refuses what is wrong, and replaces `auto` by the chosen runtime.
    pub(super) async fn settle(&mut self, settings: &Settings) -> Result<()> {
        self.check_values()?;
        if self.network_mode == NetworkMode::Host {
            self.check_host_network(settings)?;
        }
        if self.runtime == Runtime::Attach {
            let fields = [
                ("command", !self.command.is_empty()),
                ("env", !self.env.is_empty()),
                ("workdir", self.workdir.is_some()),
                ("rootfs", self.rootfs.is_some()),
            ];
            if let Some(field) = first(fields) {
                let cause = format!("`{field}` means nothing to the `attach` runtime");
                return Err(Error::invalid(cause, "Leave it out: your own VMM decides what the guest runs."));
            }
        } else if self.command.is_empty() && !settings.mock {
            return Err(Error::invalid(
                "`command` is missing or empty",
                r#"Name a program and its arguments, as in {"command": ["python3", "-m", "http.server"]}."#,
            ));
        }
        let Choice { runtime, reason, machine } = self.choose(settings).await?;
        if let Some(Blueprint { kernel, vcpus, memory_mib, .. }) = &machine {
            // JSON cannot hold every path.
            self.kernel = Some(kernel.path().to_string_lossy().into_owned().into());
            (self.vcpus, self.memory_mib) = (NonZeroU32::new(*vcpus), NonZeroU32::new(*memory_mib));
        } else if runtime == Runtime::Process {
            (self.kernel, self.vcpus, self.memory_mib) = (None, None, None);
        }
        (self.runtime, self.runtime_reason, self.machine) = (runtime, reason, machine);
        Ok(())
    }

    async fn choose(&self, settings: &Settings) -> Result<Choice> {
        let wishes = Wishes { kernel: self.kernel.clone(), vcpus: self.vcpus, memory_mib: self.memory_mib };
        wishes.check(self.runtime)?;
        let mock = "a mock daemon does not look at its host";
        match self.runtime {
            Runtime::Auto if self.network_mode == NetworkMode::Host => {
                Ok(Choice::plain(Runtime::Process, "only it has `network_mode: host`", &wishes))
            }
            Runtime::Auto if settings.mock => Ok(Choice::plain(Runtime::Process, mock, &wishes)),
            runtime if settings.mock => Ok(Choice { runtime, reason: mock.into(), machine: None }),
            runtime => runtime.choose(&wishes, &settings.machines).await,
        }
    }

    fn check_values(&self) -> Result<()> {
        let has_nul = |text: &String| text.contains('\0');
        let is_bad_name = |name: &String| name.is_empty() || name.contains(['=', '\0']);
        let is_bad_path = |path: &Option<PathBuf>| {
            path.as_ref()
                .is_some_and(|path| path.is_relative() || path.as_os_str().as_encoded_bytes().contains(&0))
        };
        let fault = first([
            ("`command` holds a NUL character", self.command.iter().any(has_nul)),
            ("`command` names no program", self.command.first().is_some_and(String::is_empty)),
            ("a name in `env` is empty, or holds `=` or a NUL character", self.env.keys().any(is_bad_name)),
            ("a value in `env` holds a NUL character", self.env.values().any(has_nul)),
            ("`workdir` is not an absolute path", is_bad_path(&self.workdir)),
            ("`rootfs` is not an absolute path", is_bad_path(&self.rootfs)),
            ("`vsock_uds` is not an absolute path", is_bad_path(&self.vsock_uds)),
            (
                "`vsock_uds` is for the `attach` runtime only",
                self.vsock_uds.is_some() && self.runtime != Runtime::Attach,
            ),
            ("`kernel` is not an absolute path", is_bad_path(&self.kernel)),
            ("`ports` names a port twice", BTreeSet::from_iter(&self.ports).len() < self.ports.len()),
            (
                "`ttl_seconds` is over ten years",
                self.ttl_seconds.is_some_and(|ttl| ttl.get() > MAX_TTL_SECONDS),
            ),
        ]);
        fault.map_or(Ok(()), |cause| Err(Error::invalid(cause, "Correct that field.")))
    }

    fn check_host_network(&self, settings: &Settings) -> Result<()> {
        let (fault, remediation) = if !matches!(self.runtime, Runtime::Auto | Runtime::Process) {
            ("is for the `process` runtime only", "Use that runtime, or leave `network_mode` out.")
        } else if self.network_policy.is_some() {
            ("cannot keep a `network_policy`, as its traffic does not pass Ringway", "Leave one of them out.")
        } else if !self.host_ports.is_empty() {
            ("cannot keep `host_ports`, as it reaches every port of the host", "Leave one of them out.")
        } else if self.secure_access {
            ("cannot keep `secure_access`, as anyone can dial its ports directly", "Leave one of them out.")
        } else if settings.api_key_file.is_none() {
            (
                "could call the API, which needs no key from this user",
                "Start the daemon with `--api-key-file`.",
            )
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("`network_mode: host` {fault}"), remediation))
    }
}

/// The first text whose condition holds.
fn first<const N: usize>(cases: [(&'static str, bool); N]) -> Option<&'static str> {
    cases.into_iter().find_map(|(text, holds)| holds.then_some(text))
}
