//! What a virtual machine boots: a stock [`Kernel`], and an [`initramfs`] whose init is this very executable.
//!
//! The initramfs is two archives, end to end. The first has the executable, its libraries and the kernel's
//! modules, and is cached. The second has one sandbox's [`Plan`], which may hold secrets and stays in memory.

mod archive;
mod cache;
mod kernel;
mod modules;
mod program;
mod sys;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::Path;
use std::time::SystemTime;

pub use ringway_tunnel::boot::Plan;
use ringway_tunnel::boot::{BOOT_PATH, Boot, MODULES_PATH};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::rand::{GetRandomFlags, getrandom};

use self::archive::Archive;
use self::cache::Key;
pub use self::cache::default_cache;
pub(crate) use self::cache::reserve_cache;
pub use self::kernel::Kernel;
pub use self::modules::Module;
use self::program::Program;
use crate::machine::FILES_TAG;
use crate::process::{self, Context, Error};

/// The guest's part of the kernel's command line. What the kernel does not know becomes init's environment.
/// The self-tests of the kernel's ciphers would be nearly half of the work before init, on Debian's 6.1.
pub const ARGUMENTS: &str =
    "rdinit=/ringway-init LD_LIBRARY_PATH=/lib console=ttyS0 quiet panic=-1 cryptomgr.notests";

/// Makes the initramfs for one boot, as a file in memory. It blocks, for some tens of milliseconds.
///
/// The executable must call `ringway_agent::init::main_if_init` first thing. `cache` is a folder that no sandbox
/// can write to, such as [`default_cache`]. If it cannot be made, or is open to other users, nothing is cached.
pub fn initramfs(kernel: &Kernel, plan: &Plan, cache: &Path) -> Result<File, Error> {
    process::check(&plan.command, &plan.env, &plan.hostname)?;
    let program = Program::running()?;
    let mut key = Key::default();
    for (path, file) in program.files() {
        key.add(path, &file.metadata().context(format_args!("examine {}", path.display()))?);
    }
    for path in [kernel.path()].into_iter().chain(kernel.modules().iter().map(|module| module.path())) {
        key.add(path, &fs::metadata(path).context(format_args!("examine {}", path.display()))?);
    }
    let shared = cache::get_or_make(cache, &key, || shared_part(&program, kernel))?;

    let mut own = Archive::default();
    own.add_file(Path::new(BOOT_PATH), 0o400, &serde_json::to_vec(&boot(plan)?).context("encode the plan")?);
    let mut file =
        File::from(memfd_create("ringway-initramfs", MemfdFlags::CLOEXEC).context("make a file in memory")?);
    file.write_all(&shared)
        .and_then(|()| file.write_all(&own.finish()))
        .and_then(|()| file.rewind())
        .context("write the initramfs")?;
    Ok(file)
}

fn shared_part(program: &Program, kernel: &Kernel) -> Result<Vec<u8>, Error> {
    let mut archive = Archive::default();
    archive.add_device(Path::new("/dev/console"), (5, 1));
    archive.add_device(Path::new("/dev/null"), (1, 3));
    program.add_to(&mut archive)?;
    archive.add_folder(Path::new(MODULES_PATH));
    for (place, module) in kernel.modules().iter().enumerate() {
        let path = Path::new(MODULES_PATH).join(module.file_name(place));
        archive.add_file(&path, 0o400, &module.read()?);
    }
    Ok(archive.finish())
}

fn boot(plan: &Plan) -> Result<Boot, Error> {
    let mut seed = [0; 32];
    getrandom(&mut seed, GetRandomFlags::empty()).context("get random bytes for the guest")?;
    Ok(Boot {
        plan: plan.clone(),
        files_tag: FILES_TAG.into(),
        user: rustix::process::geteuid().as_raw(),
        group: rustix::process::getegid().as_raw(),
        umask: umask().unwrap_or(0o022),
        descriptor_limit: process::descriptor_limit(),
        seed,
        unix_us: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64,
    })
}

/// The system call cannot read it without changing it, for every thread.
fn umask() -> Option<u32> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}
