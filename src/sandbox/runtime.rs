//! Which runtime a sandbox gets, and why.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringway_vmm::image::Kernel;
use ringway_vmm::{kvm, qemu};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;

use crate::error::{Error, Result};
use crate::limits::{DEFAULT_MEMORY_MIB, DEFAULT_VCPUS, MAX_VCPUS, MIN_MEMORY_MIB};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Runtime {
    #[default]
    Auto,
    Process,
    Kvm,
    Qemu,
    Attach,
}

/// What a caller asks of a virtual machine.
#[derive(Clone, Default)]
pub struct Wishes {
    pub kernel: Option<PathBuf>,
    pub vcpus: Option<NonZeroU32>,
    pub memory_mib: Option<NonZeroU32>,
}

/// What holds for every virtual machine.
#[derive(Clone, Debug)]
pub struct MachineSettings {
    /// `None` is the newest in `/boot`.
    pub kernel: Option<PathBuf>,
    pub boot_timeout: Duration,
}

/// A virtual machine that this host can boot.
#[derive(Clone)]
pub struct Blueprint {
    pub vmm: Vmm,
    pub kernel: Kernel,
    pub vcpus: u32,
    pub memory_mib: u32,
    pub boot_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Vmm {
    Own,
    Qemu { accelerated: bool },
}

#[derive(Clone)]
pub struct Choice {
    /// Never `auto`.
    pub runtime: Runtime,
    pub reason: String,
    pub machine: Option<Blueprint>,
}

impl Runtime {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Process => "process",
            Self::Kvm => "kvm",
            Self::Qemu => "qemu",
            Self::Attach => "attach",
        }
    }

    /// Decides what to use when this one is asked for. A named one never falls back to another.
    pub async fn choose(self, wishes: &Wishes, settings: &MachineSettings) -> Result<Choice> {
        wishes.check(self)?;
        let named = "it was asked for";
        let (vmm, reason) = match self {
            Self::Process | Self::Attach => return Ok(Choice::plain(self, named, wishes)),
            Self::Auto => match probe_kvm().await {
                Ok(()) => (Vmm::Own, "KVM can boot a guest".into()),
                Err(error) => return Ok(Choice::plain(Self::Process, error.cause, wishes)),
            },
            Self::Kvm => probe_kvm().await.map(|()| (Vmm::Own, named.into()))?,
            Self::Qemu => match qemu::find().map(|_| probe_kvm())?.await {
                Ok(()) => (Vmm::Qemu { accelerated: true }, format!("{named}, and uses KVM")),
                Err(error) => {
                    (Vmm::Qemu { accelerated: false }, format!("{named}, and emulates because {error}"))
                }
            },
        };
        let given = wishes.kernel.as_deref().or(settings.kernel.as_deref());
        let kernel = match find_kernel(given).await {
            // Whoever names a kernel counts on a virtual machine, and a slip must not take that away.
            Err(error) if self == Self::Auto && given.is_none() => {
                return Ok(Choice::plain(Self::Process, format!("KVM works, but {error}"), wishes));
            }
            found => found?,
        };
        let machine = Blueprint {
            vmm,
            kernel,
            vcpus: wishes.vcpus.map_or_else(|| default_vcpus(vmm), NonZeroU32::get),
            memory_mib: wishes.memory_mib.map_or_else(default_memory_mib, NonZeroU32::get),
            boot_timeout: settings.boot_timeout,
        };
        let runtime = if vmm == Vmm::Own { Self::Kvm } else { Self::Qemu };
        Ok(Choice { runtime, reason, machine: Some(machine) })
    }
}

impl Choice {
    /// A runtime for which Ringway boots nothing.
    pub fn plain(runtime: Runtime, reason: impl Into<String>, wishes: &Wishes) -> Self {
        let mut reason = reason.into();
        let ignored = Vec::from_iter(wishes.given().map(|(field, _)| format!("`{field}`")));
        if !ignored.is_empty() {
            reason += &format!("; with no virtual machine, it ignores {}", ignored.join(", "));
        }
        Self { runtime, reason, machine: None }
    }
}

impl Wishes {
    /// Each as the API and the command line name it.
    pub fn given(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let all = [
            self.kernel.is_some().then_some(("kernel", "--kernel")),
            self.vcpus.map(|_| ("vcpus", "--vcpus")),
            self.memory_mib.map(|_| ("memory_mib", "--memory")),
        ];
        all.into_iter().flatten()
    }

    pub fn check(&self, runtime: Runtime) -> Result<()> {
        let host_mib = host_memory_mib();
        if let (Runtime::Process | Runtime::Attach, Some((field, flag))) = (runtime, self.given().next()) {
            Err(Error::invalid(
                format!("`{field}` ({flag}) means nothing to the `{}` runtime", runtime.name()),
                "Leave it out, or use the `kvm` or `qemu` runtime.",
            ))
        } else if let Some(vcpus) = self.vcpus.filter(|vcpus| vcpus.get() > MAX_VCPUS) {
            Err(Error::invalid(
                format!("`vcpus` (--vcpus) cannot be {vcpus}"),
                format!("Ask for 1 to {MAX_VCPUS}."),
            ))
        } else if let Some(mib) =
            self.memory_mib.filter(|mib| !(MIN_MEMORY_MIB..=host_mib).contains(&mib.get()))
        {
            Err(Error::invalid(
                format!("`memory_mib` (--memory) cannot be {mib}"),
                format!("Ask for at least {MIN_MEMORY_MIB} MiB, and at most the host's {host_mib}."),
            ))
        } else {
            Ok(())
        }
    }
}

/// Whether KVM can boot Linux here. Only the first call tries.
pub async fn probe_kvm() -> Result<()> {
    static VERDICT: OnceCell<Result<()>> = OnceCell::const_new();
    VERDICT.get_or_init(async || Ok(spawn_blocking(kvm::probe).await??)).await.clone()
}

pub async fn find_kernel(given: Option<&Path>) -> Result<Kernel> {
    let given = given.map(PathBuf::from);
    Ok(spawn_blocking(move || Kernel::find(given.as_deref())).await??)
}

/// Emulated processors pay dearly for keeping in step with each other.
fn default_vcpus(vmm: Vmm) -> u32 {
    let wanted = if vmm == (Vmm::Qemu { accelerated: false }) { 1 } else { DEFAULT_VCPUS };
    std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(wanted as usize) as u32)
}

fn default_memory_mib() -> u32 {
    (host_memory_mib() / 2).clamp(MIN_MEMORY_MIB, DEFAULT_MEMORY_MIB)
}

fn host_memory_mib() -> u32 {
    let host = rustix::system::sysinfo();
    u32::try_from((host.totalram * u64::from(host.mem_unit)) >> 20).unwrap_or(u32::MAX)
}
