//! A proxy, a file server and an emulated machine, put together by hand.

use std::fs::{self, File};
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use ringway_proxy::{Config, Guest, GuestConfig, Proxy, Stdio, Streams};
use ringway_vmm::files;
use ringway_vmm::image::{self, Kernel, Plan};
use ringway_vmm::process::Process;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tempfile::TempDir;

use crate::support::{Reaped, cannot_run, wait_for_within};

const QEMU: &str = "qemu-system-x86_64";

/// An emulated guest takes seconds alone, and far longer beside other tests.
pub const SLOW: Duration = Duration::from_secs(180);

/// One of the kernels that `scripts/fetch-guest-kernel` unpacks. `None` means that the calling test cannot run.
pub fn kernel(version: &str) -> Option<Kernel> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest-kernels").join(version).join("vmlinuz");
    if !path.exists() || Command::new(QEMU).arg("--version").output().is_err() {
        cannot_run(&format!("it needs QEMU and the {version} guest kernel (scripts/test fetches them)"));
        return None;
    }
    Some(Kernel::find(Some(&path)).unwrap())
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(SLOW, future).await.expect("the guest answers") })
}

pub fn null() -> OwnedFd {
    File::options().read(true).write(true).open("/dev/null").unwrap().into()
}

/// A reader that fails the test if nothing comes.
pub struct Patient<R>(pub R);

impl<R: Read + AsFd> Read for Patient<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let limit = Timespec::try_from(SLOW).unwrap();
        assert_eq!(poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&limit)), Ok(1), "nothing came");
        self.0.read(buffer)
    }
}

/// Dropping it ends every process. A failing test prints the guest's console.
pub struct Rig {
    pub guest: Guest,
    pub workdir: PathBuf,
    pub rootfs: Option<PathBuf>,
    qemu: Option<Child>,
    files: Option<Process>,
    _proxy: Proxy,
    folder: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let folder = TempDir::with_prefix_in("ringway-guest-", "/tmp").unwrap();
        let workdir = folder.path().join("work");
        fs::create_dir(&workdir).unwrap();
        let proxy = Proxy::start(Config { cores: Some(NonZeroUsize::MIN) }).unwrap();
        let listener = UnixListener::bind(folder.path().join("vsock")).unwrap();
        let config = GuestConfig { name: "box".into(), listener, require_sealed_memory: true };
        let guest = block_on(proxy.add_guest(config)).unwrap();
        Self { guest, workdir, rootfs: None, qemu: None, files: None, _proxy: proxy, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Boots a guest that runs `command`, and joins its standard streams to `descriptors`.
    pub fn run(&mut self, kernel: &Kernel, command: &[&str], descriptors: [OwnedFd; 3]) -> Streams {
        let (stdio, started) = (Stdio::new(descriptors).unwrap(), Instant::now());
        let plan = Plan { stdio: stdio.wiring(), ..self.plan(command) };
        self.serve_files();
        self.boot(kernel, image::initramfs(kernel, &plan, &self.path("cache")).unwrap());
        wait_for_within(SLOW, "the agent connects", || {
            assert!(!self.has_ended(), "QEMU ended");
            self.guest.status().borrow().connected.then_some(())
        });
        println!("Linux {} booted in {:.1?}", kernel.release(), started.elapsed());
        block_on(stdio.connect(&self.guest)).unwrap()
    }

    pub fn plan(&self, command: &[&str]) -> Plan {
        Plan {
            hostname: "box".into(),
            command: command.iter().map(Into::into).collect(),
            env: vec![("PATH".into(), "/usr/bin:/bin".into()), ("WORDS".into(), "a \"b\"\nc".into())],
            workdir: self.workdir.clone().into(),
            stdio: Default::default(),
        }
    }

    fn serve_files(&mut self) {
        let spec = files::Spec {
            hostname: "box".into(),
            workdir: self.workdir.clone(),
            rootfs: self.rootfs.clone(),
            hidden: Vec::new(),
            listener: UnixListener::bind(self.path("files")).unwrap(),
            errors: io::stderr().as_fd().try_clone_to_owned().unwrap(),
        };
        self.files = Some(files::spawn(spec).unwrap().0);
    }

    pub fn boot(&mut self, kernel: &Kernel, initramfs: File) {
        // QEMU ends with the test's thread even if that is killed.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL", QEMU]).current_dir(self.folder.path());
        let machine = "-nodefaults -nic none -display none -serial file:console -no-reboot -accel tcg -cpu max,la57=off \
            -m 256 -object memory-backend-memfd,id=memory,size=256M,share=on -machine q35,memory-backend=memory \
            -chardev socket,id=vsock,path=vsock -device vhost-user-vsock-pci,chardev=vsock -initrd /dev/stdin";
        // The guest's own clock is years out.
        qemu.args(machine.split(' ')).args(["-rtc", "base=2090-01-01"]);
        if self.files.is_some() {
            qemu.args(["-chardev", "socket,id=files,path=files", "-device"]);
            qemu.arg(format!("vhost-user-fs-pci,chardev=files,tag={}", ringway_vmm::machine::FILES_TAG));
        }
        // On a busy host the kernel's check of the timer can fail, and panic.
        qemu.arg("-kernel")
            .arg(kernel.path())
            .args(["-append", &format!("{} no_timer_check", image::ARGUMENTS)]);
        self.qemu = Some(qemu.stdin(initramfs).spawn().unwrap());
    }

    pub fn kill(&mut self) {
        drop(self.qemu.take().map(Reaped));
    }

    pub fn has_ended(&mut self) -> bool {
        self.qemu.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    pub fn exit_code(&self) -> i32 {
        block_on(self.guest.status().wait_for(|status| status.exit_code.is_some()))
            .unwrap()
            .exit_code
            .unwrap()
    }

    pub fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("console")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the guest's console:\n{}", self.console());
        }
    }
}
