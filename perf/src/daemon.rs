//! A `ringway serve` of our own, driven through its REST API as any user would.

use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::http::Request;

use crate::deadline::{STALL, check_interrupt, retry};
use crate::lanes::Binaries;
use crate::process::{Process, family, free_address};
use crate::protocol::{Service, exchange};
use crate::web;

/// Where the app listens in its sandbox's own network.
pub const GUEST_PORT: u16 = 8000;

pub struct Daemon {
    process: Process,
    api: SocketAddr,
    gateway: SocketAddr,
    client: ureq::Agent,
    app: PathBuf,
    _janitor: Janitor,
    _folder: TempDir,
}

/// Sandboxes outlive their daemon, but not their state dir. This removes that, on a drop or on our death.
struct Janitor(Child);

impl Janitor {
    fn start(folder: &Path) -> Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", r#"trap '' HUP; read -r _; rm -rf -- "$0""#]).arg(folder).process_group(0);
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        shell.spawn().map(Self).context("starting a shell")
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.0.wait();
    }
}

/// Payload bytes that the proxy passed on without a copy, and with one.
#[derive(Clone, Copy)]
pub struct Copies {
    pub direct: f64,
    pub spilled: f64,
}

impl Daemon {
    pub fn start(binaries: &Binaries) -> Result<Self> {
        Self::start_with(binaries, &[])
    }

    pub fn with_cores(binaries: &Binaries, cores: usize) -> Result<Self> {
        Self::launch(binaries, cores, &[])
    }

    /// `flags` are added to those of `ringway serve`.
    pub fn start_with(binaries: &Binaries, flags: &[&std::ffi::OsStr]) -> Result<Self> {
        Self::launch(binaries, 1, flags)
    }

    fn launch(binaries: &Binaries, cores: usize, flags: &[&std::ffi::OsStr]) -> Result<Self> {
        let folder = TempDir::with_prefix("ringway-perf-")?;
        let (api, gateway) = (free_address()?, free_address()?);
        let mut command = Command::new(&binaries.ringway);
        command.args(["serve", "--cores", &cores.to_string(), "--api", &api.to_string()]);
        command.args(["--gateway", &gateway.to_string()]);
        command.arg("--state-dir").arg(folder.path().join("state")).args(flags);
        let process = Process::start(&mut command).context("build ringway, or name it with --ringway")?;
        let settings = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let client = settings.timeout_global(Some(STALL)).build().into();
        let (app, _janitor) = (binaries.app.clone(), Janitor::start(folder.path())?);
        let daemon = Self { process, api, gateway, client, app, _janitor, _folder: folder };
        retry(|| daemon.call("GET", "/v1/health", None)).with_context(|| daemon.process.last_words())?;
        Ok(daemon)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn gateway(&self) -> SocketAddr {
        self.gateway
    }

    /// Starts the app in a `process` sandbox, and returns once the API has answered.
    pub fn create_sandbox(&self, id: &str) -> Result<()> {
        // A sandbox has its own /tmp, so only as the workdir is the app's folder sure to be visible.
        let sandbox = json!({
            "id": id,
            "runtime": "process",
            "command": [self.app, "app", GUEST_PORT.to_string()],
            "workdir": self.app.parent(),
        });
        self.call("POST", "/v1/sandboxes", Some(sandbox)).map(drop)
    }

    pub fn delete_sandbox(&self, id: &str) -> Result<()> {
        self.call("DELETE", &format!("/v1/sandboxes/{id}"), None).map(drop)
    }

    pub fn forward_to_app(&self, id: &str) -> Result<SocketAddr> {
        let path = format!("/v1/sandboxes/{id}/forward");
        let answer = self.call("POST", &path, Some(json!({ "guest_port": GUEST_PORT })))?;
        let forward: Value = serde_json::from_str(&answer)?;
        Ok(forward["host"].as_str().context("the forward has no host")?.parse()?)
    }

    /// Starts a sandbox, and returns a forward to its app once that answers.
    pub fn start_app(&self, id: &str) -> Result<SocketAddr> {
        self.create_sandbox(id)?;
        let address = self.forward_to_app(id)?;
        retry(|| exchange(&Service::Echo.connect(address)?, 0)).context("reaching the app in its sandbox")?;
        Ok(address)
    }

    /// Starts `count` sandboxes, and returns their names at the gateway once every app answers.
    pub fn start_sites(&self, count: usize) -> Result<Vec<String>> {
        let mut hosts = Vec::new();
        for number in 0..count {
            check_interrupt()?;
            let id = format!("site{number}");
            self.create_sandbox(&id).with_context(|| format!("starting sandbox {number} of {count}"))?;
            hosts.push(format!("{id}-{GUEST_PORT}.localhost"));
        }
        hosts.iter().try_for_each(|host| retry(|| web::check_host(self.gateway, host)))?;
        Ok(hosts)
    }

    /// The daemon and everything that it started, other than the app.
    pub fn relay_processes(&self) -> Result<Vec<u32>> {
        let app_prefix = [self.app.as_os_str().as_bytes(), b"\0app\0"].concat();
        let is_app = |pid| {
            std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(&app_prefix))
        };
        let processes = family(self.id(), is_app)?;
        ensure!(processes.len() > 1, "no agent runs under the daemon, so its CPU cannot be counted");
        Ok(processes)
    }

    pub fn copies(&self) -> Result<Copies> {
        let metrics = self.call("GET", "/metrics", None)?;
        Ok(Copies {
            direct: counter(&metrics, "ringway_direct_bytes_total")?,
            spilled: counter(&metrics, "ringway_spilled_bytes_total")?,
        })
    }

    pub fn call(&self, method: &str, path: &str, body: Option<Value>) -> Result<String> {
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.api));
        let request = request.body(body.map(|body| body.to_string()).unwrap_or_default())?;
        let mut answer = self.client.run(request).with_context(|| format!("{method} {path}"))?;
        let text = answer.body_mut().read_to_string()?;
        ensure!(answer.status().is_success(), "{method} {path} answered {}: {text}", answer.status());
        Ok(text)
    }
}

/// The next lane must not find the last one's sandboxes still ending.
impl Drop for Daemon {
    fn drop(&mut self) {
        let list = self.call("GET", "/v1/sandboxes", None).unwrap_or_default();
        let sandboxes: Vec<Value> = serde_json::from_str(&list).unwrap_or_default();
        let _ =
            sandboxes.iter().filter_map(|it| it["id"].as_str()).try_for_each(|id| self.delete_sandbox(id));
    }
}

/// The sum of a Prometheus counter over all its labels.
fn counter(metrics: &str, name: &str) -> Result<f64> {
    metrics
        .lines()
        .filter(|line| line.split(['{', ' ']).next() == Some(name))
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .reduce(|sum, value| sum + value)
        .with_context(|| format!("/metrics lacks {name}"))
}
