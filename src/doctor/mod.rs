//! `ringway doctor`: tries what Ringway needs of the host, and says how to mend what fails.

mod limits;
mod trials;

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;

use ringway_proxy::{Config, Proxy};
use serde::Serialize;
use serde_json::json;
use tracing::level_filters::LevelFilter;

use crate::cli::DoctorFlags;
use crate::error::{Code, Context, Result};
use crate::sandbox::{Runtime, Wishes, probe_kvm};
use crate::signals::Signals;
use crate::{console, settings};

#[derive(Serialize)]
struct Report {
    /// A command ran under the runtime.
    ok: bool,
    runtime: Runtime,
    runtime_reason: Option<String>,
    checks: Vec<Check>,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    status: Status,
    detail: String,
    remediation: Option<String>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    /// It falls short, but the runtime can do without.
    Warning,
    Failed,
}

impl Check {
    fn new(name: &'static str, is_needed: bool, outcome: Result<String>) -> Self {
        match outcome {
            Ok(detail) => Self { name, status: Status::Ok, detail, remediation: None },
            Err(error) => {
                let status = if is_needed { Status::Failed } else { Status::Warning };
                Self { name, status, detail: error.cause, remediation: Some(error.remediation) }
            }
        }
    }
}

pub fn main(flags: DoctorFlags) -> ExitCode {
    console::start_logging(LevelFilter::OFF);
    // Not the control plane's own, which needs io_uring.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().context("start");
    let outcome = runtime.and_then(|runtime| runtime.block_on(examine(&flags)));
    let text = match &outcome {
        Ok(report) if flags.json => console::ascii_json(&json!(report)) + "\n",
        Ok(report) => describe(report),
        Err(error) if flags.json => console::ascii_json(&error.envelope()) + "\n",
        Err(error) => {
            console::report(error);
            String::new()
        }
    };
    // A reader that has left changes no verdict.
    let _ = std::io::stdout().write_all(text.as_bytes());
    if outcome.is_ok_and(|report| report.ok) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn examine(flags: &DoctorFlags) -> Result<Report> {
    let machines = settings::machines_by_environment(flags.boot_timeout)?;
    let kernel = flags.kernel.as_deref().or(machines.kernel.as_deref());
    let named = flags.kernel.clone().filter(|_| flags.runtime != Runtime::Process);
    let wishes = Wishes { kernel: named, ..Wishes::default() };
    let choice = flags.runtime.choose(&wishes, &machines).await;
    let runtime = choice.as_ref().map_or(flags.runtime, |choice| choice.runtime);

    let proxy = Proxy::start(Config { cores: Some(NonZeroUsize::MIN) })
        .map_err(|error| Code::Internal.because(error.cause(), error.remedy()));
    let (io_uring, kvm) = (proxy.as_ref().map_err(Clone::clone), probe_kvm().await);
    let mut checks = vec![
        Check::new("io_uring", true, io_uring.clone().map(|_| "a data-plane thread made its ring".into())),
        Check::new("user_namespaces", true, trials::namespaces()),
        Check::new("kvm", runtime == Runtime::Kvm, kvm.clone().map(|()| "a test guest ran".into())),
        Check::new("qemu", runtime == Runtime::Qemu, trials::qemu(kvm.is_ok())),
        Check::new("kernel", runtime != Runtime::Process, trials::kernel(kernel)),
        Check::new("egress", false, trials::egress()),
        Check::new("open_files", false, limits::open_files()),
        Check::new("processes", false, limits::processes()),
    ];
    if io_uring.is_ok() {
        checks.push(Check::new("locked_memory", false, limits::locked_memory()));
    }
    // A boot is long enough to be interrupted, and its folders must go then too.
    let mut signals = Signals::catch([libc::SIGHUP, libc::SIGINT, libc::SIGTERM])?;
    let sandbox = tokio::select! {
        outcome = async { trials::sandbox(io_uring?, choice.as_ref().map_err(Clone::clone)?).await } => outcome,
        _ = signals.next() => return Err(Code::Internal.because("a signal stopped the checks", "Run them again.")),
    };
    let ok = sandbox.is_ok();
    checks.push(Check::new("sandbox", true, sandbox));
    Ok(Report { ok, runtime, runtime_reason: choice.ok().map(|choice| choice.reason), checks })
}

fn describe(report: &Report) -> String {
    let mut lines = Vec::new();
    for Check { name, status, detail, remediation } in &report.checks {
        let status = match status {
            Status::Ok => "ok",
            Status::Warning => "warning",
            Status::Failed => "FAILED",
        };
        lines.push(format!("{status:8} {name:16} {detail}"));
        lines.extend(remediation.iter().map(|remediation| format!("{:25} {remediation}", "")));
    }
    let verdict = if report.ok { "works" } else { "does not work" };
    lines.extend([String::new(), format!("The {} runtime {verdict}.", report.runtime.name())]);
    lines.extend(report.runtime_reason.iter().map(|reason| format!("Why this one: {reason}.")));
    lines.iter().map(|line| console::printable(line) + "\n").collect()
}
