//! Flags, variables, the configuration file, and the reasons not to start.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use crate::support::{Daemon, ringway};
use crate::{SANDBOXES, refusal};

#[test]
fn flags_win_over_variables_and_variables_over_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("ringway.toml");
    fs::write(&config, "mock = true\nmax-forwards = 0\nstate_dir = 'beside'\n").unwrap();
    let cap_with = |adjust: fn(&mut Command) -> &mut Command| {
        let daemon = Daemon::with_command(|command| {
            _ = adjust(command.env_remove("RINGWAY_STATE_DIR").arg("--config").arg(&config))
        });
        assert_eq!(daemon.api.get("/v1/health").json(200)["mock"], true);
        daemon.api.post(SANDBOXES, json!({ "ports": [1, 2, 3] })).error(429, "too_many_streams")
    };
    assert!(cap_with(|command| command).contains("at most 0 "));
    assert!(cap_with(|command| command.env("RINGWAY_MAX_FORWARDS", "1")).contains("at most 1 "));
    assert!(
        cap_with(|command| command.env("RINGWAY_MAX_FORWARDS", "1").arg("--max-forwards=2"))
            .contains("at most 2 ")
    );
    assert!(folder.path().join("beside/api-key").exists());

    let real =
        Daemon::with_command(|command| _ = command.env("RINGWAY_CONFIG", &config).env("RINGWAY_MOCK", "0"));
    assert_eq!(real.api.get("/v1/health").json(200)["mock"], false);
}

#[test]
fn variables_are_trimmed_and_an_empty_one_is_unset() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("config"), "mock = true\nstate-dir = '~/state'").unwrap();
    let daemon = Daemon::with_command(|command| {
        command.current_dir(&folder).env("HOME", folder.path().join("home"));
        command.env("RINGWAY_CONFIG", "config\r").env("RINGWAY_MAX_FORWARDS", "\u{a0}1 ");
        command.envs(
            ["MOCK", "STATE_DIR", "API_KEY_FILE", "DNS", "LOG"].map(|name| (format!("RINGWAY_{name}"), "")),
        );
    });
    assert_eq!(daemon.api.get("/v1/health").json(200)["mock"], true);
    let cause = daemon.api.post(SANDBOXES, json!({ "ports": [1, 2] })).error(429, "too_many_streams");
    assert!(cause.contains("at most 1 "), "{cause}");
    assert!(folder.path().join("home/state/api-key").exists());
    assert!(!daemon.log().contains("ignored"));
}

#[test]
fn a_misspelt_variable_is_named_and_its_value_is_not() {
    let names = ["RINGWAY_MAX_FORWARD", "ringway_mock", "RINGWAY_API_KEY", "RINGWAY_LOG"];
    let log =
        Daemon::with_command(|command| _ = command.arg("--mock").envs(names.map(|name| (name, "hush"))))
            .log();
    for (name, meant) in names.into_iter().zip(["MAX_FORWARDS", "MOCK", "API_KEY_FILE"]) {
        let warning = format!("{name} is no setting, and is ignored; did you mean `RINGWAY_{meant}`?");
        assert!(log.contains(&warning), "{log}");
    }
    assert!(log.contains("RINGWAY_LOG is ignored") && !log.contains("hush"), "{log}");
}

#[test]
fn a_bad_value_is_blamed_on_its_variable() {
    for (name, value) in
        [("RINGWAY_CORES", "many"), ("RINGWAY_MOCK", "perhaps"), ("RINGWAY_TRUSTED_PROXIES", "::1,a")]
    {
        // The missing file would stop a daemon that took the value.
        let output = ringway().args(["serve", "--config", "/no/such"]).env(name, value).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(name), "{message}");
    }
}

#[test]
fn a_bad_file_is_reported_with_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, wanted) in [
        (&b"\nmok = true"[..], "line 2: unknown field `mok`; did you mean `mock`?"),
        (b"cores = 0", "line 1"),
        (b"[", "line 1"),
        (b"# a\r\rstate-dir = ' '", "line 3: the value is empty"),
        (b"state_dir = 'a'\r\nState-Dir = 'b'", "line 2: `state-dir` is given twice"),
        (b"# b\xfcro\nstate-dir = 'b\xfcro'", "line 2: it has bytes that are not text"),
        (b"[serve]\nmock = true", "line 1: unknown field `serve`"),
        (b"api-key = 'hush'", "did you mean `api-key-file`?"),
        (b"cores = 'hush'", "line 1: invalid type: string"),
        (b"\nhush", "line 2"),
    ] {
        fs::write(&file, text).unwrap();
        let message = refusal(|command| _ = command.arg("--config").arg(file.path()));
        assert!(message.contains(file.path().to_str().unwrap()) && message.contains(wanted), "{message}");
        assert!(!message.contains("hush"), "{message}");
    }
    assert!(refusal(|command| _ = command.args(["--config", "/no/such.toml"])).contains("/no/such.toml"));
}

#[test]
fn a_key_file_must_hold_a_key() {
    for (path, wanted) in
        [("/dev/null", "does not hold a key"), ("/dev/zero", "at most"), ("/no/key", "No such file")]
    {
        let message = refusal(|command| _ = command.args(["--api-key-file", path]));
        assert!(message.contains(path) && message.contains(wanted), "{message}");
    }
}

#[test]
fn it_refuses_to_leave_loopback_without_a_key() {
    // No machine has this address, so nothing would listen even if the guard failed.
    assert!(refusal(|command| _ = command.args(["--api", "192.0.2.1:7700"])).contains("--api-key-file"));
}

#[test]
fn two_daemons_share_neither_a_state_dir_nor_a_port() {
    let first = Daemon::start();
    let sandbox = first.create(json!({ "runtime": "attach" }));
    assert!(
        refusal(|command| _ = command.arg("--state-dir").arg(first.state_dir())).contains("another daemon")
    );
    assert!(
        refusal(|command| _ = command.args(["--api", &first.api.address().to_string()])).contains("--api")
    );
    assert!(fs::exists(sandbox.created["vhost_user_socket"].as_str().unwrap()).unwrap());
}

#[test]
fn an_open_state_dir_is_closed_only_if_it_is_empty() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let mode = || fs::metadata(path).unwrap().permissions().mode() & 0o777;
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    drop(Daemon::with_flags(&["--state-dir", path]));
    assert_eq!(mode(), 0o700);

    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    assert!(refusal(|command| _ = command.args(["--state-dir", path])).contains("chmod 700"));
    assert_eq!(mode(), 0o755);
}

#[test]
fn a_file_is_no_state_dir() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let message = refusal(|command| _ = command.arg("--state-dir").arg(file.path()));
    assert!(message.contains("as the state dir") && message.contains("Check the path"), "{message}");
}
