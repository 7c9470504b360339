//! The gateway's settings, its default address, and the access log.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::refusal;
use crate::support::{Client, Daemon, dial, eventually, ringway, wait_for};

#[test]
fn only_the_default_address_gives_way_when_it_is_taken() {
    // Another program may hold it now, and let go at any moment.
    let (daemon, _holder) = wait_for("the default port stays taken", || {
        let holder = TcpListener::bind("127.0.0.1:28888");
        let daemon = Daemon::with_command(|command| _ = command.arg("--mock").env_remove("RINGWAY_GATEWAY"));
        (daemon.gateway.port() != 28888).then_some((daemon, holder))
    });
    assert!(daemon.log().contains("port 28888 is taken"));
    assert_eq!(Client::new(daemon.gateway).get("/status.ok").status, 200);

    let taken = daemon.gateway.to_string();
    let message = refusal(|command| _ = command.args(["--gateway", &taken]));
    assert!(message.contains(&taken) && message.contains("`--gateway`"), "{message}");
}

#[test]
fn a_bad_value_is_refused_from_every_source() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (key, value, wanted) in [
        ("domain", "*.a.test", "DNS name"),
        ("public-host", "http://a.test", "a name or an address"),
        ("trusted-proxies", "10.0.0.0/33", "CIDR"),
        ("head-timeout", "10", "with its unit"),
        ("idle-timeout", "0s", "from 1ms"),
    ] {
        let (flag, variable) =
            (format!("--{key}"), format!("RINGWAY_{}", key.to_uppercase().replace('-', "_")));
        // A missing file would end a daemon that took the value.
        let serve = ["serve", "--config", "/no/such.toml"];
        for (source, output) in [
            (&flag, ringway().args(serve).args([&flag, value]).output()),
            (&variable, ringway().args(serve).env(&variable, value).output()),
        ] {
            let message = String::from_utf8(output.unwrap().stderr).unwrap();
            assert!(message.contains(source) && message.contains(wanted), "{message}");
        }
        let value = if key == "trusted-proxies" { json!([value]) } else { json!(value) };
        fs::write(&file, format!("\n{key} = {value}")).unwrap();
        let message = refusal(|command| _ = command.arg("--config").arg(file.path()));
        assert!(message.contains("line 2") && message.contains(wanted), "{message}");
    }
    assert!(refusal(|command| _ = command.arg("--access-log=/no/such/log")).contains("/no/such/log"));
}

#[test]
fn the_files_settings_reach_the_data_plane() {
    let folder = tempfile::tempdir().unwrap();
    let (config, log) = (folder.path().join("ringway.toml"), folder.path().join("access.log"));
    let settings = "domain = 'a.test'\ntrusted_proxies = ['192.0.2.0/24', '127.0.0.1']\naccess-log = 'access.log'\n\
                    head-timeout = '2s'\nidle_timeout = '2s'";
    fs::write(&config, settings).unwrap();
    fs::write(&log, "earlier\n").unwrap();
    let mut daemon = Daemon::with_flags(&["--config", config.to_str().unwrap()]);
    daemon.mirror(json!({ "id": "web" }));

    let [slow, idle] = ["GET /", "GET /status.ok HTTP/1.1\r\nHost: a\r\n\r\n"].map(|sent| {
        let mut stream = dial(daemon.gateway);
        stream.write_all(sent.as_bytes()).unwrap();
        stream
    });
    assert!(std::io::read_to_string(slow).unwrap().starts_with("HTTP/1.1 408 "));
    assert!(std::io::read_to_string(idle).unwrap().starts_with("HTTP/1.1 200 "));

    let visitor = Client::new(daemon.gateway).with_header("Host", "web-8080.a.test");
    let seen = visitor.with_header("X-Forwarded-Proto", "https").get("/last?hush").json(200);
    assert_eq!(seen["headers"]["x-forwarded-proto"], "https");
    let nosy = daemon.create(json!({ "command": ["cat", "access.log"], "workdir": folder.path() }));
    assert_eq!((nosy.wait_for_exit(), nosy.logs()), (0, String::new()));

    assert!(daemon.stop(Signal::TERM).success());
    let lines = fs::read_to_string(log).unwrap();
    let last: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    assert_eq!(
        [&last["sandbox"], &last["path"], &last["status"]],
        [&json!("web"), &json!("/last"), &json!(200)]
    );
    assert!(lines.starts_with("earlier\n") && !lines.contains("hush") && !daemon.log().contains("/last"));
}

#[test]
fn the_access_log_is_off_unless_asked_for_and_whole_at_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("new");
    let to_file = format!("--access-log={}", file.display());
    for (flag, on_stderr) in [("--cores=1", 0), ("--access-log", 1), ("--access-log=false", 0), (&to_file, 0)]
    {
        let mut daemon = Daemon::with_flags(&[flag, "--mock"]);
        Client::new(daemon.gateway).get("/web/80/page").error(404, "not_found");
        assert!(daemon.stop(Signal::TERM).success());
        assert_eq!(daemon.log().lines().filter(|line| line.starts_with('{')).count(), on_stderr, "{flag}");
    }
    assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 1);
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_stuck_access_log_holds_up_no_request_and_says_what_it_lost() {
    const REQUESTS: usize = 12_000;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pipe");
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let mut pipe = File::options().read(true).write(true).open(&path).unwrap();
    let daemon = Daemon::with_flags(&["--mock", "--access-log", path.to_str().unwrap()]);

    let (mut stream, mut buffer) = (dial(daemon.gateway), vec![0; 1 << 16]);
    for _ in 0..REQUESTS / 100 {
        stream.write_all("HEAD /web/80/ HTTP/1.1\r\nHost: a\r\n\r\n".repeat(100).as_bytes()).unwrap();
        let mut answers = String::new();
        while answers.matches("\r\n\r\n").count() < 100 {
            let length = stream.read(&mut buffer).unwrap();
            assert_ne!(length, 0);
            answers += str::from_utf8(&buffer[..length]).unwrap();
        }
    }
    assert!(daemon.metric("ringway_access_log_dropped_total") > 0);

    rustix::io::ioctl_fionbio(&pipe, true).unwrap();
    let mut written = 0;
    eventually("each line is written or counted", || {
        while let Ok(length) = pipe.read(&mut buffer) {
            written += buffer[..length].iter().filter(|&&byte| byte == b'\n').count();
        }
        written + daemon.metric("ringway_access_log_dropped_total") as usize == REQUESTS
    });
    eventually("it says so", || daemon.log().contains("the access log has dropped"));
}

#[test]
fn an_access_log_that_cannot_be_written_says_why() {
    let daemon = Daemon::with_flags(&["--access-log=/dev/full"]);
    daemon.mirror(json!({ "id": "web" }));
    Client::new(daemon.gateway).get("/web/8080/").json(200);
    eventually("it says so", || daemon.log().contains("dropped 1 lines: No space left"));
}
