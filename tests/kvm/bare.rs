//! The VMM alone, with a guest that does one thing: how each end is reported.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixListener;
use std::path::Path;

use ringway_proxy::{Config, Guest, GuestConfig, Proxy};
use ringway_vmm::kvm::{self, Ending};
use ringway_vmm::machine::Spec;
use ringway_vmm::process::Process;
use tempfile::{NamedTempFile, TempDir};

use crate::SLOW;
use crate::image::bare_initramfs;
use crate::support::wait_for_within;

/// A failing test prints its console.
struct Machine {
    vmm: Process,
    backend: Option<(Guest, Proxy)>,
    folder: TempDir,
}

impl Machine {
    fn boot(kernel: &Path, arguments: &str, vcpus: u32, memory_mib: u32) -> Self {
        let folder = TempDir::with_prefix("ringway-kvm-").unwrap();
        let vsock_socket = folder.path().join("vsock");
        let listener = UnixListener::bind(&vsock_socket).unwrap();
        let proxy = Proxy::start(Config { cores: Some(NonZeroUsize::MIN) }).unwrap();
        let adding =
            proxy.add_guest(GuestConfig { name: "box".into(), listener, require_sealed_memory: true });
        let guest = tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(adding).unwrap();
        let spec = Spec {
            kernel: kernel.into(),
            initramfs: File::open(bare_initramfs()).unwrap(),
            arguments: arguments.into(),
            vcpus,
            memory_mib,
            vsock_socket,
            files_socket: None,
            console: File::create(folder.path().join("console")).unwrap().into(),
        };
        Self { vmm: kvm::spawn(spec).unwrap(), backend: Some((guest, proxy)), folder }
    }

    #[track_caller]
    fn assert_ends(&self, ending: Ending, words: &[&str]) {
        assert_eq!(Ending::of(wait_for_within(SLOW, "the VMM ends", || self.vmm.exit_status())), ending);
        let console = self.console();
        words.iter().for_each(|words| assert!(console.contains(words), "the console lacks {words:?}"));
    }

    fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("console")).unwrap()).replace('\r', "")
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the guest's console:\n{}", self.console());
        }
    }
}

/// A bzImage with just enough of a header, which runs `code`.
fn kernel_of(code: &[u8]) -> NamedTempFile {
    let mut image = vec![0; 0x800];
    for (offset, bytes) in [
        (0x1f1, &[1][..]),         // setup_sects
        (0x202, b"HdrS\x0f\x02"),  // header, version
        (0x211, &[1]),             // loadflags
        (0x22c, &[0xff; 4]),       // initrd_addr_max
        (0x236, &[1, 0, 0xff, 7]), // xloadflags, cmdline_size
        (0x258, &[0, 0, 0, 1]),    // pref_address
        (0x600, code),
    ] {
        image[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, image).unwrap();
    file
}

pub fn triple_fault() {
    let undefined_instruction = kernel_of(&[0x0f, 0x0b]);
    Machine::boot(undefined_instruction.path(), "", 1, 128).assert_ends(Ending::TripleFault, &[]);
}

pub fn lost_backend() {
    let halt = kernel_of(&[0xf4]);
    let mut machine = Machine::boot(halt.path(), "", 2, 128);
    machine.backend = None;
    machine.assert_ends(Ending::Failure, &["lost the vsock backend"]);
}

pub fn power_off(kernel: &Path) {
    let machine = Machine::boot(kernel, "loglevel=5 -- off", 2, 3200);
    let memory = "100000000-107ffffff : System RAM";
    machine.assert_ends(
        Ending::PowerOff,
        &["online: 0-1\n", "package: 0-1\n", "core: 1\n", "kvm-clock", memory],
    );
    for complaint in ["ACPI Error", "ACPI BIOS", "Call Trace"] {
        assert!(!machine.console().contains(complaint), "{complaint}");
    }
}

pub fn reboot(kernel: &Path) {
    Machine::boot(kernel, "quiet -- again", 1, 192).assert_ends(Ending::Reboot, &["Restarting system"]);
}

pub fn panic(kernel: &Path) {
    Machine::boot(kernel, "quiet -- quit", 2, 192).assert_ends(Ending::Panic, &["Attempted to kill init"]);
}
