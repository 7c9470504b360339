//! One run of a VMM's vsock device, as Firecracker's `docs/vsock.md` describes it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::Uid;

use crate::guest::Driver;

/// How it answers `CONNECT`.
#[derive(Clone, Copy, Debug, Default)]
pub enum Manner {
    #[default]
    Proper,
    /// Proper, a byte at a time.
    Dribbling,
    /// Proper, but the guest's first bytes are in the same write.
    Hasty,
    /// It says this, and no more.
    Stalling(&'static [u8]),
    /// It says this, and closes the connection.
    Closing(&'static [u8]),
}

#[derive(Default)]
pub struct State {
    pub manner: Manner,
    /// Every line that the host has opened a connection with.
    pub commands: Vec<String>,
    host_sides: Vec<UnixStream>,
    is_dead: bool,
}

/// Dropping it is `kill -9`: the host's connections close, the socket's file stays, and the guest is told nothing.
pub struct Vmm {
    pub state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

impl Vmm {
    /// Runs as `user`, if there is one. Firecracker wants the last run's socket removed, so this does that first.
    pub fn start(path: &Path, driver: &Driver, manner: Manner, user: Option<u32>) -> Self {
        let state = Arc::new(Mutex::new(State { manner, ..State::default() }));
        let (device, dials) = (Device { state: state.clone(), driver: driver.clone() }, driver.plug());
        let (folder, name) =
            (File::open(path.parent().unwrap()).unwrap(), path.file_name().unwrap().to_owned());
        let (ready, is_ready) = mpsc::channel();
        let thread = thread::spawn(move || {
            user.into_iter().for_each(become_user);
            // As in a jail, its own path to the socket is short.
            let path = Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name);
            let _ = fs::remove_file(&path);
            let listener = UnixListener::bind(&path).unwrap();
            listener.set_nonblocking(true).unwrap();
            ready.send(()).unwrap();
            while !device.state.lock().unwrap().is_dead {
                if let Ok((host, _)) = listener.accept() {
                    let device = device.clone();
                    thread::spawn(move || device.serve_host(host));
                } else if let Ok(guest) = dials.recv_timeout(Duration::from_millis(2)) {
                    match UnixStream::connect(beside(&path)) {
                        Ok(host) if device.hold(&host) => device.join(host, guest),
                        _ => drop(guest.shutdown(Shutdown::Both)),
                    }
                }
            }
        });
        is_ready.recv().unwrap();
        Self { state, thread: Some(thread) }
    }
}

impl Drop for Vmm {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_dead = true;
        let _ = self.thread.take().unwrap().join();
        self.state.lock().unwrap().host_sides.drain(..).for_each(|host| _ = host.shutdown(Shutdown::Both));
    }
}

/// Where the guest's dials to port 53 lead.
pub fn beside(path: &Path) -> PathBuf {
    format!("{}_53", path.display()).into()
}

/// For the calling thread, and those that it starts.
pub fn become_user(user: u32) {
    rustix::thread::set_thread_uid(Uid::from_raw(user)).unwrap();
}

#[derive(Clone)]
struct Device {
    state: Arc<Mutex<State>>,
    driver: Driver,
}

impl Device {
    fn hold(&self, host: &UnixStream) -> bool {
        let mut state = self.state.lock().unwrap();
        !state.is_dead && {
            state.host_sides.push(host.try_clone().unwrap());
            true
        }
    }

    fn serve_host(&self, mut host: UnixStream) -> io::Result<()> {
        if !self.hold(&host) {
            return Ok(());
        }
        let (mut command, mut byte) = (String::new(), [0]);
        while !command.ends_with('\n') {
            host.read_exact(&mut byte)?;
            command.push(byte[0].into());
        }
        let (manner, answer) = {
            let mut state = self.state.lock().unwrap();
            state.commands.push(command.clone());
            (state.manner, format!("OK {}\n", (1 << 30) + state.commands.len()))
        };
        match manner {
            Manner::Stalling(words) => return host.write_all(words),
            Manner::Closing(words) => return host.write_all(words).and(host.shutdown(Shutdown::Both)),
            _ => {}
        }
        let Some(mut guest) = (command == "CONNECT 53\n").then(|| self.driver.connect()).flatten() else {
            return host.shutdown(Shutdown::Both);
        };
        let mut answer = answer.into_bytes();
        if matches!(manner, Manner::Hasty) {
            guest.read_exact(&mut byte)?;
            answer.extend(byte);
        }
        for piece in answer.chunks(if matches!(manner, Manner::Dribbling) { 1 } else { usize::MAX }) {
            thread::sleep(Duration::from_millis(1));
            // A failure shows again below.
            let _ = host.write_all(piece);
        }
        self.join(host, guest);
        Ok(())
    }

    /// The end of either direction closes both.
    fn join(&self, host: UnixStream, guest: UnixStream) {
        for (from, to) in [(host.try_clone().unwrap(), guest.try_clone().unwrap()), (guest, host)] {
            let state = self.state.clone();
            thread::spawn(move || {
                let _ = ringway_test_guest::pour(&from, &to, |_| {});
                if !state.lock().unwrap().is_dead {
                    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                }
            });
        }
    }
}
