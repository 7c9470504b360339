//! Chooses the guest's kernel, and checks that it can run the agent.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::modules::{self, Module};
use crate::process::Error;

/// The first to have every io_uring feature that the agent uses.
const OLDEST: [u64; 2] = [6, 1];

/// The 16-bit pointer to the version text reaches no further.
const HEAD_BYTES: u64 = 0x10200 + 256;

const INSTALL: &str = "Install one (Debian: `sudo apt-get install linux-image-cloud-amd64`; Ubuntu: \
                       `linux-image-virtual`), or name one with `--kernel`.";

/// A bzImage, and the modules that a guest needs of it.
#[derive(Clone, Debug)]
pub struct Kernel {
    path: PathBuf,
    release: String,
    modules: Vec<Module>,
}

impl Kernel {
    /// The kernel at `given`, or else the newest that will do, in `/boot` or among its modules.
    pub fn find(given: Option<&Path>) -> Result<Self, Error> {
        match given {
            Some(path) => Self::open(path).map_err(|error| Error::caller(error.cause(), error.remedy())),
            None => Self::newest_in(Path::new("/boot")),
        }
    }

    /// Absolute, with links resolved.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What `uname -r` says in the guest.
    pub fn release(&self) -> &str {
        &self.release
    }

    /// Those that are not built in, each after its dependencies.
    pub fn modules(&self) -> &[Module] {
        &self.modules
    }

    /// If none will do, the error is the newest one's.
    pub(super) fn newest_in(folder: &Path) -> Result<Self, Error> {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let mut candidates = Vec::new();
        for entry in entries(folder) {
            if let Some(suffix) = entry.file_name().to_str().and_then(|name| name.strip_prefix("vmlinuz-")) {
                let release = read_release(&entry.path()).unwrap_or_else(|_| suffix.into());
                candidates.push((Reverse(numbers(&release)), entry.path()));
            }
        }
        // Arch and Fedora have it here too, and their `/boot` may be closed to users or laid out for systemd-boot.
        for entry in entries(&folder.with_file_name("usr/lib/modules")) {
            let path = entry.path().join("vmlinuz");
            candidates.extend(read_release(&path).ok().map(|release| (Reverse(numbers(&release)), path)));
        }
        candidates.sort();
        let mut first_error = None;
        for (_, path) in candidates {
            match Self::open(&path) {
                Ok(kernel) => return Ok(kernel),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        let none =
            || Error::host(format!("there is no kernel for the guest in {}", folder.display()), INSTALL);
        Err(first_error.unwrap_or_else(none))
    }

    fn open(given: &Path) -> Result<Self, Error> {
        let release = read_release(given)?;
        if numbers(&release)[..] < OLDEST[..] {
            let [major, minor] = OLDEST;
            return Err(Error::host(
                format!("the kernel {} is Linux {release}, which is too old for the agent", given.display()),
                format!("The guest needs Linux {major}.{minor} or later. {INSTALL}"),
            ));
        }
        let path = fs::canonicalize(given).map_err(|error| unreadable(given, &error))?;
        let modules = modules::resolve(&modules_folder(&path, &release)?, modules::WANTED)?;
        Ok(Self { path, release, modules })
    }
}

/// The numbers in a release, which sort as versions do.
fn numbers(release: &str) -> Vec<u64> {
    release.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect()
}

fn read_release(path: &Path) -> Result<String, Error> {
    let mut head = Vec::new();
    // Opening a named pipe would wait.
    if fs::metadata(path).map_err(|error| unreadable(path, &error))?.is_file() {
        let read = File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head));
        read.map_err(|error| unreadable(path, &error))?;
    }
    release_in(&head).map(String::from).ok_or_else(|| {
        Error::host(
            format!("{} is not an x86-64 Linux kernel in bzImage form", path.display()),
            "Name a file like /boot/vmlinuz-*, and not an uncompressed vmlinux or an initrd.",
        )
    })
}

/// The offsets are from the kernel's `Documentation/arch/x86/boot.rst`.
fn release_in(head: &[u8]) -> Option<&str> {
    let (magic, kernel_version, xloadflags) = (head.get(0x202..0x206)?, head.get(0x20e..)?, head.get(0x236)?);
    let is_64_bit = xloadflags & 1 != 0;
    let text = head.get(0x200 + usize::from(u16::from_le_bytes(*kernel_version.first_chunk()?))..)?;
    let release = str::from_utf8(text.split(|byte| !byte.is_ascii_graphic()).next()?).ok()?;
    let is_release = release.starts_with(|c: char| c.is_ascii_digit()) && !release.contains('/');
    (magic == b"HdrS" && is_64_bit && is_release).then_some(release)
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    let path = path.display();
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => format!(
            "Ubuntu lets only root read its kernels. Run `sudo chmod a+r {path}`, or name a readable copy \
             with `--kernel`."
        ),
        _ => INSTALL.into(),
    };
    Error::host(format!("cannot read the kernel {path}: {error}"), remedy)
}

/// Beside the kernel, as in an unpacked package or a build's output, or else the system's.
fn modules_folder(kernel: &Path, release: &str) -> Result<PathBuf, Error> {
    let roots = kernel.ancestors().skip(1).take(2).chain([Path::new("/")]);
    let usual =
        roots.flat_map(|root| ["lib", "usr/lib"].map(|lib| root.join(lib).join("modules").join(release)));
    // Some distributions keep the kernel among its modules.
    let around = kernel.parent().filter(|folder| folder.ends_with(release)).map(PathBuf::from);
    around.into_iter().chain(usual).find(|folder| folder.is_dir()).ok_or_else(|| {
        Error::host(
            format!("the kernel {} has no modules: /lib/modules/{release} is missing", kernel.display()),
            format!(
                "Install its modules, or put them in lib/modules/{release} beside the kernel or its folder. If \
                 all are built in, modules.builtin is enough."
            ),
        )
    })
}
