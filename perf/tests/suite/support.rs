//! Runs of the suite, and servers for it to measure.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

pub const SUITE: &str = env!("CARGO_BIN_EXE_ringway-perf");
pub const BRIEFLY: &str = "--rounds 1 --seconds 0.02 --connections 20";

pub struct Run {
    pub has_passed: bool,
    /// `Null` if the run ended before it had one.
    pub report: Value,
    pub progress: String,
}

/// The suite with these arguments, which spaces separate.
pub fn suite(arguments: &str) -> Command {
    let mut command = Command::new(SUITE);
    command.arg("--json").args(arguments.split_whitespace());
    command
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            has_passed: output.status.success(),
            report: serde_json::from_slice(&output.stdout).unwrap_or_default(),
            progress: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    #[track_caller]
    pub fn passed(self) -> Self {
        assert!(self.has_passed, "{}", self.progress);
        self
    }

    #[track_caller]
    pub fn failed_with(self, words: &str) -> Self {
        assert!(!self.has_passed && self.progress.contains(words), "no {words:?} in {}", self.progress);
        self
    }

    pub fn rows(&self) -> &[Value] {
        list(&self.report["rows"])
    }

    pub fn workloads(&self) -> Vec<&str> {
        let mut names = texts(&self.report["rows"], "workload");
        names.dedup();
        names
    }

    /// The first lane's median.
    pub fn figure(&self, metric: &str) -> f64 {
        self.rows().iter().find(|row| row["metric"] == metric).unwrap()["lanes"][0]["median"]
            .as_f64()
            .unwrap()
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// One field of each object in a list.
pub fn texts<'a>(objects: &'a Value, field: &str) -> Vec<&'a str> {
    list(objects).iter().map(|object| object[field].as_str().unwrap()).collect()
}

pub fn not_run(what: &str) {
    assert!(std::env::var_os("CI").is_none(), "this test must run in CI, but {what}");
    // Unlike `eprintln!`, this is not captured.
    std::io::stderr().write_all(format!("\nNOT RUN: {what} (use scripts/test)\n").as_bytes()).unwrap();
}

pub fn has_ringway() -> bool {
    let is_built = Path::new(SUITE).with_file_name("ringway").exists();
    if !is_built {
        not_run("ringway is not built");
    }
    is_built
}

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = format!(
        "{0}/peers/bin:{0}/peers/usr/sbin:{1}:/usr/sbin",
        env!("CARGO_TARGET_TMPDIR"),
        std::env::var("PATH").unwrap()
    );
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(|path| path.exists());
    if found.is_none() {
        not_run(&format!("{name} is missing"));
    }
    found
}

/// Serves each connection on a thread of its own, until the tests end.
pub fn mock(serve: impl Fn(TcpStream) -> std::io::Result<()> + Copy + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().map(Result::unwrap) {
            thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(stream)));
        }
    });
    address
}

/// A server's process, which ends when this is dropped.
pub struct Server {
    child: Child,
    pub address: SocketAddr,
}

impl Server {
    pub fn start(command: impl FnOnce(SocketAddr) -> Command) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (server, started) = (Self { child: command(address).spawn().unwrap(), address }, Instant::now());
        while TcpStream::connect(address).is_err() {
            assert!(started.elapsed() < Duration::from_secs(30), "the server does not listen");
            thread::sleep(Duration::from_millis(10));
        }
        server
    }

    pub fn app() -> Self {
        Self::start(|address| {
            let mut command = Command::new(SUITE);
            command.args(["app", &address.to_string()]);
            command
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
