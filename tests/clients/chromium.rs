//! Headless Chromium with one tab, driven by the DevTools protocol: JSON messages, each ended by a NUL.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::gateway::Gateway;
use crate::support::{PATIENCE, Reaped, wait_for};
use crate::tools::run;

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    "--window-size=1000,700",
    "--no-first-run",
    "--no-proxy-server",
    "--password-store=basic",
    "--disable-background-networking",
    "--disable-breakpad",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-domain-reliability",
    "--disable-extensions",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
];

/// Several browsers that start at once can take a small machine longer than any wait here allows.
static TURN: Mutex<()> = Mutex::new(());

/// A failing test prints what the page has logged.
pub struct Chromium {
    pipe: BufReader<UnixStream>,
    last_id: u64,
    session: Option<Value>,
    events: Vec<Value>,
    process: Reaped,
    folder: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Chromium {
    /// A browser that can reach the previews of `gateway`, and nothing else.
    pub fn start(gateway: &Gateway) -> Self {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let folder = TempDir::with_prefix("ringway-test-").unwrap();
        let (pipe, far_end) = UnixStream::pair().unwrap();
        pipe.set_read_timeout(Some(PATIENCE * 2)).unwrap();

        let mut command = Command::new("sh");
        // It takes commands on descriptor 3, and answers on 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&0 </dev/null >&2"#, "sh"]).args(FLAGS);
        command.arg(format!("--host-resolver-rules=MAP *.{} 127.0.0.1, MAP * ~NOTFOUND", gateway.domain));
        command.arg(format!("--user-data-dir={}", folder.path().join("profile").display()));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        if let Some(certificate) = gateway.certificate() {
            command.arg(format!("--ignore-certificate-errors-spki-list={}", key_hash(&certificate)));
        }
        for name in ["HOME", "TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"] {
            command.env(name, folder.path());
        }
        command.stdin(OwnedFd::from(far_end)).stderr(File::create(folder.path().join("log")).unwrap());
        let process = spawn_without_ipv6(command);

        let pipe = BufReader::new(pipe);
        let mut browser =
            Self { pipe, last_id: 0, session: None, events: Vec::new(), process, folder, _turn: turn };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Log", "Network", "Page", "Runtime"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    /// Returns once the first byte of the page is there.
    #[track_caller]
    pub fn open(&mut self, url: &str) {
        let outcome = self.call("Page.navigate", json!({ "url": url }));
        assert_eq!(outcome.get("errorText"), None, "opening {url}");
    }

    /// The value of a JavaScript expression in the page, awaited if it is a promise.
    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        self.try_evaluate(expression).unwrap_or_else(|error| panic!("{expression}: {error}"))
    }

    /// Waits until an expression is true. Pages may come and go meanwhile.
    #[track_caller]
    pub fn wait_until(&mut self, expression: &str) {
        wait_for(expression, || self.try_evaluate(expression).ok().filter(|value| value == true));
    }

    #[track_caller]
    pub fn wait_for_heading(&mut self, text: &str) {
        self.wait_until(&format!("document.querySelector('h1').textContent === {}", json!(text)));
    }

    /// Waits for an event for whose parameters `pick` has a value.
    #[track_caller]
    pub fn wait_for_event<T>(&mut self, method: &str, pick: impl Fn(&Value) -> Option<T>) -> T {
        wait_for(&format!("the right {method} comes"), || self.events(method).into_iter().find_map(&pick))
    }

    /// The parameters of each such event so far.
    pub fn events(&mut self, method: &str) -> Vec<&Value> {
        // Events are read on the way to an answer.
        let _ = self.try_evaluate("0");
        self.events.iter().filter(|event| event["method"] == method).map(|event| &event["params"]).collect()
    }

    /// Leaves a picture of the page in `target/tmp/`, for a person to look at.
    pub fn save_screenshot(&mut self, name: &str) {
        let picture = self.call("Page.captureScreenshot", json!({}));
        let png = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name), png).unwrap();
    }

    fn try_evaluate(&mut self, expression: &str) -> Result<Value, Value> {
        let parameters = json!({ "expression": expression, "awaitPromise": true, "returnByValue": true });
        let mut outcome = self.try_call("Runtime.evaluate", parameters)?;
        if outcome.get("exceptionDetails").is_some() {
            Err(outcome)
        } else {
            Ok(outcome["result"]["value"].take())
        }
    }

    #[track_caller]
    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.try_call(method, parameters).unwrap_or_else(|error| panic!("{method}: {error}"))
    }

    fn try_call(&mut self, method: &str, parameters: Value) -> Result<Value, Value> {
        self.last_id += 1;
        let mut call = json!({ "id": self.last_id, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{call}\0").as_bytes()).expect("Chromium listens");
        loop {
            let mut bytes = Vec::new();
            self.pipe
                .read_until(0, &mut bytes)
                .unwrap_or_else(|error| panic!("no answer to {call}: {error}"));
            assert_eq!(bytes.pop(), Some(0), "Chromium ended");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.last_id {
                return message.get("result").cloned().ok_or_else(|| message["error"].take());
            }
            self.events.push(message);
        }
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        // It then ends its own children, which a kill would leave writing to the folder.
        let _ = self.pipe.get_ref().shutdown(Shutdown::Both);
        let deadline = Instant::now() + PATIENCE;
        while matches!(self.process.0.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        if std::thread::panicking() {
            let logged = ["Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown"];
            for event in self.events.iter().filter(|event| logged.iter().any(|it| event["method"] == *it)) {
                eprintln!("the page logged {}", event["params"]);
            }
            eprintln!(
                "Chromium's log:\n{}",
                fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
            );
        }
    }
}

/// Whatever its flags, Chromium looks for an IPv6 route by connecting a UDP socket to a public address.
fn spawn_without_ipv6(mut command: Command) -> Reaped {
    let is_ipv6 = SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, libc::AF_INET6 as u64);
    let rules = [(libc::SYS_socket, vec![SeccompRule::new(vec![is_ipv6.unwrap()]).unwrap()])];
    let refuse = SeccompAction::Errno(libc::EAFNOSUPPORT as u32);
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, refuse, architecture).unwrap();
    // A filter binds the thread that applies it, and that thread's children.
    let filtered = std::thread::spawn(move || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        Reaped(command.spawn().unwrap())
    });
    filtered.join().unwrap()
}

/// How Chromium names the one public key that it is to trust.
fn key_hash(certificate: &Path) -> String {
    let script = r#"openssl x509 -pubkey -noout -in "$0" | openssl pkey -pubin -outform der |
        openssl dgst -sha256 -binary | openssl base64"#;
    run(Command::new("sh").args(["-c", script]).arg(certificate)).trim().to_owned()
}
