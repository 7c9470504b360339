//! A sandbox's keeper: what stays with it on the host while daemons come and go.
//!
//! It writes the sandbox's output to its [`ring`], and ends the sandbox if nobody will come back for it. In a
//! `process` sandbox it is a thread of the first process. Any other has it as a process, which also holds the
//! VMM's connection to the vsock device.
//!
//! The daemon that starts it gives two orders over the lifeline: [`assign`], and later [`keep`]. Any daemon may
//! [`call`] its socket. A keeper may be older than its daemon, so a call, the rings and the names here must stay
//! as they are.

mod device;
mod lines;
mod parcel;
mod post;
pub mod ring;

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

pub use self::lines::Lines;
pub(crate) use self::post::{Term, tend};
use crate::process::{Context, Error, Process, helper};

/// Its `argv[0]` and its name in `ps`.
const NAME: &CStr = c"ringway-keeper";

/// Where the keeper listens, in the sandbox's folder.
pub const SOCKET_NAME: &str = "keeper.sock";
/// Where each daemon serves the device to a keeper that is a process.
pub const DEVICE_SOCKET_NAME: &str = "device.sock";

const ASSIGN: u8 = b'a';
const KEEP: u8 = b'k';

/// The answers to a call.
const MORE_MAY_COME: u8 = b'+';
const OUTPUT_HAS_ENDED: u8 = b'.';

const START_TIMEOUT: Duration = Duration::from_secs(20);
/// A keeper answers at once, unless it is stopped.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// What a keeper is given.
pub struct Duties {
    pub listener: UnixListener,
    /// The [`node`] of that socket. Once it has no name, nobody can come back.
    pub node: OwnedFd,
    /// Pipes to read, each with its ring. The first is the command's output. A second is a machine's console,
    /// whose lines go to both rings.
    pub outputs: Vec<(OwnedFd, File)>,
}

/// Starts a keeper as a process, which joins each frontend of `listener` to the device in `folder`.
///
/// The executable must call [`main_if_keeper`].
pub fn spawn(folder: &Path, listener: UnixListener) -> Result<Process, Error> {
    let null = || File::options().write(true).open("/dev/null").context("open /dev/null").map(OwnedFd::from);
    helper::start(
        NAME,
        [listener.into(), null()?, null()?],
        &folder.as_os_str(),
        START_TIMEOUT,
        |_, error| {
            Error::host(
                format!("the sandbox's keeper did not start: {error}"),
                "Check that the host has CPU and memory to spare.",
            )
        },
    )
}

/// Puts a keeper to work. `keeper` is one from [`spawn`], or a `process` sandbox.
pub fn assign(keeper: &Process, Duties { listener, node, outputs }: Duties) -> Result<(), Error> {
    let outputs = outputs.iter().flat_map(|(pipe, ring)| [pipe.as_fd(), ring.as_fd()]);
    let descriptors = Vec::from_iter([listener.as_fd(), node.as_fd()].into_iter().chain(outputs));
    let sent = keeper.lifeline().map_or(Ok(()), |lifeline| parcel::send(lifeline, &[ASSIGN], &descriptors));
    sent.context("put the sandbox's keeper to work")
}

/// From now on `keeper` outlives this process, and the `others` live as long as it does.
pub fn keep(keeper: &Process, others: &[&Process]) {
    let lifelines = Vec::from_iter(others.iter().filter_map(|other| other.lifeline()));
    // This fails only if it has ended.
    let _ = keeper.lifeline().map(|lifeline| parcel::send(lifeline, &[KEEP], &lifelines));
    others.iter().chain([&keeper]).for_each(|process| process.let_live());
}

/// Connects to the keeper in `folder`, without waiting. For as long as this is open, it knows that a daemon is
/// there. It also has the sandbox look for its device at once.
pub fn call(folder: &Path) -> io::Result<UnixStream> {
    dial(&node(&folder.join(SOCKET_NAME))?)
}

/// Blocks until all that has been written is in the rings, and says whether more may come.
pub fn catch_up(folder: &Path) -> bool {
    let mut answer = [MORE_MAY_COME];
    let asked = call(folder).and_then(|mut keeper| {
        keeper.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        keeper.read_exact(&mut answer)
    });
    answer == [MORE_MAY_COME] && !asked.is_err_and(|error| is_gone(&error))
}

/// Whether a call failed because there is no keeper.
pub fn is_gone(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), NotFound | ConnectionRefused | ConnectionReset | UnexpectedEof)
}

/// A socket's file. It stays the same socket whatever later takes its name, and its path may be of any length.
pub fn node(path: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

fn dial(node: &OwnedFd) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(format!("/proc/self/fd/{}", node.as_raw_fd()))?)?;
    rustix::io::ioctl_fionbio(&socket, false)?;
    Ok(socket.into())
}

/// Becomes a keeper if [`spawn`] started this process, and otherwise returns `None`.
pub fn main_if_keeper() -> Option<ExitCode> {
    helper::is_named(NAME).then(|| if run().is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run() -> Option<()> {
    let (folder, lifeline) = helper::greet::<OsString>(NAME)?;
    // With a thread gone the guest would hang, and nobody would know why.
    std::panic::set_hook(Box::new(|_| std::process::exit(1)));
    let daemon = start_device(folder.as_ref()).map_err(|error| lifeline.answer(Err(error))).ok()?;
    lifeline.answer(Ok(()));
    tend(lifeline.as_fd(), Term::UntilOutputEnds, |is_present| daemon.note(is_present)).ok()
}

fn start_device(folder: &Path) -> Result<Arc<device::Daemon>, Error> {
    // So `/proc/<pid>/cwd` is a short way to the frontend's socket.
    std::env::set_current_dir(folder).context(format_args!("enter {}", folder.display()))?;
    let listener = rustix::stdio::stdin().try_clone_to_owned().context("take the frontend's socket")?;
    let daemon = Arc::new(device::Daemon::new().context("make an eventfd")?);
    let shared = Arc::clone(&daemon);
    let serve = move || device::serve(&listener.into(), &shared);
    std::thread::Builder::new().name("ringway-vhost".into()).spawn(serve).context("start a thread")?;
    Ok(daemon)
}
