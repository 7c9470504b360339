//! The TLS gateway's flags, and the renewal of its certificate.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::refusal;
use crate::support::{Daemon, cannot_run, eventually};

pub const FLAGS: [&str; 6] = ["--gateway-tls", "127.0.0.1:0", "--tls-cert", "cert", "--tls-key", "key"];

/// Writes a new `cert` and `key`. False if there is no `openssl`.
pub fn issue(folder: &Path) -> bool {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
                     -addext subjectAltName=DNS:*.preview.test -out cert -keyout key";
    let output = Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder).output();
    output.inspect(|output| assert!(output.status.success(), "{output:?}")).is_ok()
}

#[test]
fn the_three_flags_go_together_and_name_real_files() {
    for (missing, flags) in
        [(0, FLAGS[2..].to_vec()), (2, [&FLAGS[..2], &FLAGS[4..]].concat()), (4, FLAGS[..4].to_vec())]
    {
        assert!(refusal(|command| _ = command.args(flags)).contains(&format!("lacks `{}`", FLAGS[missing])));
    }
    let folder = tempfile::tempdir().unwrap();
    let message = refusal(|command| _ = command.current_dir(&folder).args(FLAGS));
    assert!(message.contains("cert: ") && message.contains("No such file"), "{message}");
}

#[test]
fn links_use_tls_and_a_renewed_certificate_is_served() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    if !issue(folder.path()) {
        return cannot_run("openssl is not installed");
    }
    let daemon = Daemon::with_command(|command| {
        command.current_dir(&folder).args(FLAGS).args(["--domain", "preview.test"]);
    });
    let address = daemon.gateway_tls.unwrap();
    daemon.mirror(json!({ "id": "web", "secure_access": true }));
    let link = daemon.api.post("/v1/preview", json!({ "sandbox": "web", "port": 8080 })).json(200);
    let url = link["url"].as_str().unwrap();
    assert!(url.starts_with(&format!("https://web-8080.preview.test:{}/?token=", address.port())), "{url}");
    let is_served_under = |cert| {
        let mut curl = Command::new("curl");
        curl.args(["-qsf", "--noproxy", "*", "-m", "30", "--connect-to", &format!("::{address}"), url]);
        curl.arg("--cacert").arg(at(cert)).output().unwrap().status.success()
    };
    assert!(is_served_under("cert"));

    let nosy = daemon.create(json!({ "command": ["cat", "key"], "workdir": folder.path() }));
    assert_eq!((nosy.wait_for_exit(), nosy.logs()), (0, String::new()));

    fs::copy(at("cert"), at("old")).unwrap();
    fs::write(at("cert"), "damaged").unwrap();
    eventually("it says that the file is bad", || daemon.log().contains("the old TLS certificate stays"));
    assert!(is_served_under("old"));
    issue(folder.path());
    eventually("it says that it has reloaded", || daemon.log().contains("the TLS certificate is reloaded"));
    assert!(is_served_under("cert") && !is_served_under("old"));

    let taken = address.to_string();
    let flags = ["--gateway-tls", &taken].into_iter().chain(FLAGS[2..].iter().copied());
    assert!(refusal(|command| _ = command.current_dir(&folder).args(flags)).contains("`--gateway-tls`"));
}
