//! What every guest boots: a stock kernel, and an initramfs with the app and the guest's end of each lane.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::lanes::{Binaries, programs};

const AGENT: &str = "ringway-agent";
/// In the order of loading. One that the kernel's package lacks is built in.
const MODULES: &str = "virtio_ring virtio virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci
    vsock vmw_vsock_virtio_transport_common vmw_vsock_virtio_transport failover net_failover virtio_net";

/// The oldest, with which `vhost-device-vsock` is at its best: see `init.sh`.
pub fn kernel() -> Result<PathBuf> {
    let kernel = programs::fetched("guest-kernels/oldest/vmlinuz")?;
    ensure!(kernel.exists(), "the guest's kernel is missing (scripts/perf fetches it)");
    Ok(kernel)
}

pub fn agent() -> Result<PathBuf> {
    let agent = std::env::current_exe()?.with_file_name(AGENT);
    ensure!(agent.exists(), "{} is missing (scripts/perf builds it)", agent.display());
    Ok(agent)
}

/// Makes the initramfs in `folder`, and returns its path.
pub fn initramfs(binaries: &Binaries, folder: &Path) -> Result<PathBuf> {
    let (root, busybox) = (folder.join("root"), programs::find("busybox")?);
    for name in ["bin", "modules"] {
        fs::create_dir_all(root.join(name))?;
    }
    fs::write(root.join("init"), include_str!("init.sh"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    // Another build of Ringway may bring its own agent.
    let agent =
        Some(binaries.ringway.with_file_name(AGENT)).filter(|it| it.exists()).map_or_else(agent, Ok)?;
    for (program, name) in [
        (&busybox, "bin/busybox"),
        (&programs::find("socat")?, "bin/socat"),
        (&agent, AGENT),
        (&binaries.app, "app"),
    ] {
        output_of(Command::new("strip").arg(program).arg("-o").arg(root.join(name)))?;
        add_libraries(program, &root)?;
    }
    add_modules(&root.join("modules"))?;

    let archive = folder.join("initramfs");
    let mut pack = Command::new("sh");
    pack.args(["-c", r#"find . | "$0" cpio -o -H newc -R 0:0"#]).arg(busybox);
    output_of(pack.current_dir(&root).stdout(File::create(&archive)?))?;
    fs::remove_dir_all(root)?;
    Ok(archive)
}

fn add_libraries(program: &Path, root: &Path) -> Result<()> {
    // It fails for a static program, which needs none.
    let listing = Command::new("ldd").arg(program).output().context("running ldd")?.stdout;
    for library in String::from_utf8(listing)?.split_whitespace().filter(|word| word.starts_with('/')) {
        let copy = root.join(&library[1..]);
        fs::create_dir_all(copy.parent().unwrap_or(root))?;
        fs::copy(library, copy).with_context(|| format!("copying {library}"))?;
    }
    Ok(())
}

fn add_modules(folder: &Path) -> Result<()> {
    let files = output_of(Command::new("find").arg(kernel()?.with_file_name("lib/modules/")))?;
    for (place, name) in MODULES.split_whitespace().enumerate() {
        let stem = format!("/{name}.ko");
        if let Some((file, (_, compression))) =
            files.lines().find_map(|file| Some(file).zip(file.rsplit_once(&stem)))
        {
            // BusyBox cannot unpack them all.
            let reader = match compression {
                ".xz" => "xzcat",
                ".zst" => "zstdcat",
                _ => "cat",
            };
            let copy = File::create(folder.join(format!("{place:02}-{name}.ko")))?;
            output_of(Command::new(reader).arg(file).stdout(copy))?;
        }
    }
    Ok(())
}

fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("running {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
