//! Files and bodies as people save them.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::{Daemon, cannot_run, ringway};
use crate::{SANDBOXES, refusal, tls};

/// The same lines in each encoding, with each line end, and with blank lines and spaces of each kind around them.
fn savings(clean: &str) -> [Vec<u8>; 6] {
    let saved = |mark: &str, end: &str| format!("{mark}{}", clean.replace('\n', end));
    let wide = |text: String, unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
    [
        saved("\u{feff}", "\r\n").into(),
        saved("\r\u{a0}", "\u{a0}\t \r\r\u{a0}").into(),
        wide(saved("\u{feff}", "\r\n"), u16::to_le_bytes),
        wide(saved("\u{feff}", "  \n\n"), u16::to_be_bytes),
        wide(saved("", "\r"), u16::to_le_bytes),
        wide(saved("", "\n"), u16::to_be_bytes),
    ]
}

#[test]
fn a_daemons_files_mean_the_same_however_they_were_saved() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    if !tls::issue(folder.path()) {
        return cannot_run("openssl is not installed");
    }
    fs::copy(at("cert"), at("trusted")).unwrap();
    let config = "# the büro's\nMock\u{a0}= true\nAPI_KEY_FILE = 'api key'\ndomain = \"Preview.Test \"\nidle-timeout = '1M'\n";
    let [cert, key] = ["cert", "key"].map(|name| fs::read_to_string(at(name)).unwrap());
    let files = [("config", config), ("api key", "Open-Sesame\n"), ("cert", &cert), ("key", &key)];
    for way in 0..savings("").len() {
        files.iter().for_each(|(name, clean)| fs::write(at(name), &savings(clean)[way]).unwrap());
        let daemon = Daemon::with_command(|command| {
            command.current_dir(&folder).args(tls::FLAGS).args(["--config", "config"]);
        });
        daemon
            .api
            .with_header("Authorization", "Bearer open-sesame")
            .get(SANDBOXES)
            .error(401, "unauthorized");
        let api = daemon.api.with_header("Authorization", "Bearer Open-Sesame");
        api.post(SANDBOXES, json!({ "id": "web" })).json(201);

        // Only a mock answers so, and only under that domain.
        let mut curl = Command::new("curl");
        curl.args(["-qs", "--noproxy", "*", "-m", "30", "https://web-80.preview.test/", "--connect-to"]);
        curl.arg(format!("::{}", daemon.gateway_tls.unwrap())).arg("--cacert").arg(at("trusted"));
        let answer = String::from_utf8(curl.output().unwrap().stdout).unwrap();
        assert!(answer.contains("not_implemented"), "way {way}: {answer}");
    }
}

#[test]
fn a_bad_line_of_a_list_has_its_number_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let list = folder.path().join("deny.always");
    let mixed = [&b"a.test\n\nb.test\n"[..], &savings("c.test\n")[4]].concat();
    let lists = savings("# names\nA.Test # one\nb..test\n").into_iter().chain([mixed]);
    for (bytes, line) in lists.zip([3, 6, 3, 5, 3, 3, 4]) {
        fs::write(&list, bytes).unwrap();
        let run = ringway()
            .args(["run", "--runtime=process", "--allowed-domains-file"])
            .arg(&list)
            .arg("true")
            .output();
        let by_daemon = refusal(|command| _ = command.arg("--rules-dir").arg(folder.path()));
        for message in [by_daemon, String::from_utf8(run.unwrap().stderr).unwrap()] {
            let cause = if line == 4 { "it has bytes that are not text" } else { "the target \"b..test\"" };
            assert!(message.contains(&format!("{}, line {line}: {cause}", list.display())), "{message}");
        }
    }
}

#[test]
fn a_bad_key_has_its_line_and_is_not_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for (bytes, wanted) in [
        (&b"hush\r\n\r\nhush"[..], ", line 3: there is more"),
        ("\nhush\u{a0}hush".as_bytes(), ", line 2: the key has a space"),
        ("“hush”".as_bytes(), ", line 1: the key has a character"),
        (b"hush\xa0", ", line 1: it has bytes"),
    ] {
        fs::write(path, bytes).unwrap();
        let message = refusal(|command| _ = command.args(["--api-key-file", path]));
        assert!(message.contains(&format!("{path}{wanted}")) && !message.contains("hush"), "{message}");
    }
    fs::write(path, "-----BEGIN PRIVATE KEY-----\nhush\nhush!\n").unwrap();
    let flags = ["--gateway-tls", "127.0.0.1:0", "--tls-cert", "/dev/null", "--tls-key", path];
    let message = refusal(|command| _ = command.args(flags));
    assert!(message.contains(&format!("{path}: line 3: ")) && !message.contains("hush"), "{message}");
}

#[test]
fn a_body_means_the_same_however_it_was_saved() {
    let daemon = Daemon::with_flags(&["--mock"]);
    for body in savings("{\n\"metadata\":\u{a0}{\"Büro\": \"it's\u{a0}\\\"🦀\\\" \"}\n}\n") {
        let sandbox = daemon.api.call("POST", SANDBOXES, &body).json(201);
        assert_eq!(sandbox["metadata"], json!({ "Büro": "it's\u{a0}\"🦀\" " }));
    }
    let policy = format!("{}/policy", daemon.create(json!({})).path);
    for (allow, blank) in savings("{\"defaultAction\":\n\"allow\"}\n").iter().zip(savings("\n")) {
        assert_eq!(daemon.api.call("PUT", &policy, allow).json(200)["mode"], "allow_all");
        assert_eq!(daemon.api.call("PUT", &policy, &blank).json(200)["mode"], "deny_all");
    }
}

#[test]
fn a_bad_body_has_its_line_or_its_field_and_is_not_quoted() {
    let daemon = Daemon::with_flags(&["--mock"]);
    for (body, code, wanted) in [
        (&savings("{\n\"id\": \"a\"\nhush}")[4][..], "invalid_json", "line 3"),
        (b"{\r\n\"id\": \"hush\xfc\"}", "invalid_json", "line 2"),
        (
            br#"{"env": "TOKEN=hush, expected hush"}"#,
            "invalid_input",
            "env: invalid type: string, expected a map",
        ),
        (br#"{"ID": "a"}"#, "invalid_input", "unknown field `ID`"),
        (br#"{"runtime": "Process"}"#, "invalid_input", "runtime: unknown variant `Process`"),
    ] {
        let cause = daemon.api.call("POST", SANDBOXES, body).error(400, code);
        assert!(cause.contains(wanted) && !cause.contains("hush"), "{cause}");
    }
}
