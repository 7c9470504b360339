//! A `ringway serve` with ports and a state dir of its own.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use super::{
    Client, ECHO_PORT, ECHO_SERVER, MIRROR_PORT, MIRROR_SERVER, Sandbox, descendants, python, ringway,
    send_signal, wait_for,
};

/// Dropping it kills the daemon and the sandboxes that it started. Those that an earlier run has left end themselves
/// once the state dir is removed, which for the default one is then. A failing test prints its log.
pub struct Daemon {
    pub api: Client,
    pub gateway: SocketAddr,
    /// With `--gateway-tls`.
    pub gateway_tls: Option<SocketAddr>,
    process: Child,
    command: Command,
    folder: TempDir,
    key_file: Option<NamedTempFile>,
}

impl Daemon {
    pub const KEY: &str = "open-sesame";

    /// A daemon with one core.
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        Self::with_command(|command| _ = command.args(flags))
    }

    /// One that hardly waits for its connections when it is told to stop.
    pub fn hasty(flags: &[&str]) -> Self {
        Self::with_command(|command| _ = command.args(flags).env("RINGWAY_DRAIN_TIMEOUT", "100ms"))
    }

    /// With [`Daemon::KEY`] in an `--api-key-file`. Its client sends that.
    pub fn with_key(flags: &[&str]) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, Self::KEY).unwrap();
        let mut daemon =
            Self::with_command(|command| _ = command.args(flags).arg("--api-key-file").arg(file.path()));
        daemon.api = daemon.api.with_header("Authorization", &format!("Bearer {}", Self::KEY));
        daemon.key_file = Some(file);
        daemon
    }

    /// Lets `adjust` change the command first. Its flags win, as the defaults here are variables.
    pub fn with_command(adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = TempDir::with_prefix("ringway-test-").unwrap();
        let log = folder.path().join("log");
        let mut command = ringway();
        command.arg("serve").stderr(File::create(&log).unwrap());
        command
            .env("RINGWAY_API", "127.0.0.1:0")
            .env("RINGWAY_GATEWAY", "127.0.0.1:0")
            .env("RINGWAY_CORES", "1");
        command.env("RINGWAY_STATE_DIR", folder.path().join("state")).env("TMPDIR", folder.path());
        adjust(&mut command);

        let process = command.spawn().unwrap();
        let unknown = ([127, 0, 0, 1], 0).into();
        let (api, gateway) = (Client::new(unknown), unknown);
        let mut daemon = Self { api, gateway, gateway_tls: None, process, command, folder, key_file: None };
        daemon.api = Client::new(wait_for("the daemon logs its address", || {
            assert_eq!(daemon.process.try_wait().unwrap(), None, "the daemon ended");
            daemon.address_of("API")
        }));
        daemon.gateway = daemon.address_of("gateway").expect("the gateway's address comes before the API's");
        daemon.gateway_tls = daemon.address_of("TLS gateway");
        daemon
    }

    fn address_of(&self, listener: &str) -> Option<SocketAddr> {
        self.log().split_once(&format!("the {listener} listens on "))?.1.split_once('\n')?.0.parse().ok()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A folder for the test's own files, and the daemon's `TMPDIR`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Unless the test chose another.
    pub fn state_dir(&self) -> PathBuf {
        self.folder().join("state")
    }

    /// What the daemon has written to standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap_or_default()).into_owned()
    }

    /// Creates a sandbox from the fields of `POST /v1/sandboxes`. Unless they say, its runtime is `process`.
    #[track_caller]
    pub fn create(&self, mut fields: Value) -> Sandbox {
        fields.as_object_mut().unwrap().entry("runtime").or_insert("process".into());
        Sandbox::new(self.api.clone(), self.api.post("/v1/sandboxes", fields).json(201))
    }

    /// Runs a Python `script` in a `process` sandbox, and waits until it listens on `port`.
    #[track_caller]
    pub fn python_server(&self, script: &str, port: u16) -> Sandbox {
        let sandbox = self.create(json!({ "runtime": "process", "command": python(script) }));
        sandbox.wait_for_port(port);
        sandbox
    }

    /// A sandbox that echoes on [`ECHO_PORT`].
    #[track_caller]
    pub fn echo_server(&self) -> Sandbox {
        self.python_server(ECHO_SERVER, ECHO_PORT)
    }

    /// A sandbox with these `fields` that runs [`MIRROR_SERVER`].
    #[track_caller]
    pub fn mirror(&self, mut fields: Value) -> Sandbox {
        fields["command"] = json!(python(MIRROR_SERVER));
        let sandbox = self.create(fields);
        sandbox.wait_for_port(MIRROR_PORT);
        sandbox
    }

    /// One of `/metrics`, summed over its labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let metrics = self.api.get("/metrics").text;
        let samples = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let values = samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {name} in {metrics}"))
    }

    /// How many descriptors the daemon has open. The last API call's may still be among them.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }

    /// Sends `signal`, and waits for the daemon to end.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        send_signal(&self.process, signal);
        wait_for("the daemon ends", || self.process.try_wait().unwrap())
    }

    /// Starts a daemon that has stopped again, with the same flags, state dir, API and gateway.
    pub fn start_again(&mut self) {
        let starts = |daemon: &Self| daemon.log().matches("the API listens on ").count();
        let before = starts(self);
        self.command.env("RINGWAY_API", self.api.address().to_string());
        self.process = self.command.env("RINGWAY_GATEWAY", self.gateway.to_string()).spawn().unwrap();
        wait_for("the daemon listens again", || {
            assert_eq!(self.process.try_wait().unwrap(), None, "the daemon ended");
            (starts(self) > before).then_some(())
        });
    }

    pub fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start_again();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // The id of a daemon that has been reaped may be another's by now.
        if let Ok(None) = self.process.try_wait() {
            let sandboxes = descendants(self.pid()).into_iter().filter_map(|pid| Pid::from_raw(pid as i32));
            sandboxes.for_each(|pid| _ = kill_process(pid, Signal::KILL));
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}
