//! Who may call the API.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::json;

use crate::support::{Daemon, cannot_run};
use crate::{SANDBOXES, exchange};

fn generated_key(daemon: &Daemon) -> String {
    fs::read_to_string(daemon.state_dir().join("api-key")).unwrap().trim().into()
}

#[test]
fn browsers_and_foreign_hosts_need_the_generated_key() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let key = generated_key(&daemon);
    let own_origin = format!("http://{}", daemon.api.address());
    for (name, value) in [
        ("Origin", "http://a.test"),
        ("Origin", &own_origin),
        ("Sec-Fetch-Site", "same-origin"),
        ("Host", "a.test"),
        ("Host", "web-80.localhost"),
    ] {
        let client = daemon.api.with_header(name, value);
        client.post(SANDBOXES, json!({})).error(403, "forbidden");
        client.get("/metrics").error(403, "forbidden");
        client.with_header("Authorization", "Bearer wrong").get(SANDBOXES).error(403, "forbidden");
        client.get("/v1/health").json(200);
        assert_eq!(
            client.with_header("Authorization", &format!("Bearer {key}")).get(SANDBOXES).json(200),
            json!([])
        );
    }
    daemon.api.with_header("Host", "localhost:7700").get(SANDBOXES).json(200);
    for head in ["GET http://a.test/metrics HTTP/1.1", "GET /metrics HTTP/1.1\r\nHost: a.test"] {
        let answer = exchange(&daemon, format!("{head}\r\nHost: localhost\r\n\r\n").as_bytes());
        assert!(answer.starts_with("HTTP/1.1 403"), "{answer}");
    }
}

#[test]
fn with_a_key_file_every_call_but_health_needs_the_key() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "\u{feff}open-sesame \r\n").unwrap();
    let daemon = Daemon::with_flags(&["--mock", "--api-key-file", file.path().to_str().unwrap()]);

    daemon.api.get("/v1/health").json(200);
    for path in [SANDBOXES, "/metrics", "/nowhere"] {
        let answer = daemon.api.get(path);
        answer.error(401, "unauthorized");
        assert_eq!(answer.headers["www-authenticate"], "Bearer");
    }
    for wrong in ["Bearer", "Bearer open-sesam", "Bearer open-sesamee", "Basic open-sesame", "open-sesame"] {
        daemon.api.with_header("Authorization", wrong).get(SANDBOXES).error(401, "unauthorized");
    }
    for (name, value) in [("Authorization", "bearer open-sesame"), ("OPEN-SANDBOX-API-KEY", "open-sesame")] {
        daemon.api.with_header(name, value).with_header("Host", "a.test").get(SANDBOXES).json(200);
    }
    assert!(!daemon.log().contains("sesam"));
}

#[test]
fn another_user_needs_the_generated_key() {
    if !rustix::process::geteuid().is_root() {
        return cannot_run("only root can call as another user");
    }
    let daemon = Daemon::with_flags(&["--mock"]);
    let call_as_nobody = |key: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-qs", "--noproxy", "*", "-m", "30", "-w", " %{http_code}", "--oauth2-bearer", key]);
        let output = curl.arg(format!("{}{SANDBOXES}", daemon.api.address())).uid(65534).gid(65534).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    let refused = call_as_nobody("wrong");
    assert!(refused.contains("neither the daemon's user nor root") && refused.ends_with(" 403"), "{refused}");
    assert_eq!(call_as_nobody(&generated_key(&daemon)), "[] 200");
}

#[test]
fn the_state_dir_and_its_key_are_private() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let mode = |name| fs::metadata(daemon.state_dir().join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("."), mode("api-key")), (0o700, 0o600));
    assert_ne!(generated_key(&daemon), generated_key(&Daemon::with_flags(&["--mock"])));
}

#[test]
fn a_sandbox_sees_neither_the_state_dir_nor_the_key_file_in_its_workdir() {
    let workdir = tempfile::tempdir().unwrap();
    fs::write(workdir.path().join("key"), "open-sesame").unwrap();
    fs::write(workdir.path().join("plain"), "visible").unwrap();
    let mut daemon = Daemon::with_command(|command| {
        command.current_dir(&workdir).args(["--api-key-file", "key", "--state-dir", "state"]);
    });
    daemon.api = daemon.api.with_header("Authorization", "Bearer open-sesame");
    let script = "exec 2>/dev/null; cat plain key; ls -A state";
    let sandbox = daemon.create(json!({ "command": ["sh", "-c", script], "workdir": workdir.path() }));
    sandbox.wait_for_exit();
    assert_eq!(sandbox.logs(), "visible");
}
