//! A sandbox's output.

use serde_json::json;

use crate::support::{Daemon, eventually, python};

const KEPT_BYTES: usize = 1 << 20;

#[test]
fn both_streams_are_kept_in_order_as_text() {
    let daemon = Daemon::start();
    let sandbox =
        daemon.create(json!({ "command": ["sh", "-c", r"cat; echo out; printf '\033[2J\377' >&2"] }));
    sandbox.wait_for_exit();
    let logs = |query| daemon.api.get(&format!("{}/logs{query}", sandbox.path));
    assert_eq!(
        logs("").json(200),
        json!({ "text": "out\n\u{1b}[2J\u{fffd}", "offset": 0, "next_offset": 9 })
    );
    assert!(!logs("").text.contains('\u{1b}') && !daemon.log().contains("2J"));
    assert_eq!(logs("?offset=4").json(200)["text"], "\u{1b}[2J\u{fffd}");
    assert_eq!(logs("?offset=99").json(200), json!({ "text": "", "offset": 9, "next_offset": 9 }));
    logs("?tail=1").error(400, "invalid_input");
}

#[test]
fn a_character_is_not_split_between_answers() {
    let daemon = Daemon::start();
    let script = r"printf 'a\342\202'; until [ -e go ]; do sleep 0.01; done; printf '\254\342'";
    let sandbox = daemon.create(json!({ "command": ["sh", "-c", script] }));
    let logs = |offset| daemon.api.get(&format!("{}/logs?offset={offset}", sandbox.path)).json(200);
    eventually("it has written", || !sandbox.logs().is_empty());
    assert_eq!(logs(0), json!({ "text": "a", "offset": 0, "next_offset": 1 }));

    std::fs::write(sandbox.workdir().join("go"), "").unwrap();
    eventually("the output ends", || logs(1)["next_offset"] == 5);
    assert_eq!(logs(1)["text"], "€\u{fffd}");
}

#[test]
fn only_the_newest_output_is_kept() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": python("print(*range(400_000))") }));
    assert_eq!(sandbox.wait_for_exit(), 0);
    let written = Vec::from_iter((0..400_000).map(|number| number.to_string())).join(" ") + "\n";

    let logs = daemon.api.get(&format!("{}/logs", sandbox.path)).json(200);
    assert_eq!([&logs["offset"], &logs["next_offset"]], [written.len() - KEPT_BYTES, written.len()]);
    assert!(logs["text"] == written[written.len() - KEPT_BYTES..]);
    let file = daemon.state_dir().join("sandboxes").join(&sandbox.id).join("output");
    assert!(file.metadata().unwrap().len() < KEPT_BYTES as u64 + 64);
}

#[test]
fn a_sandbox_that_never_stops_writing_can_be_read_and_deleted() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": ["yes"] }));
    eventually("the log is full", || sandbox.logs().len() == KEPT_BYTES);
    sandbox.delete();
    crate::assert_empty(&daemon);
}
