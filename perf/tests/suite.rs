//! The whole suite runs, with tiny loads. Nothing here judges speed.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

const SUITE: &str = env!("CARGO_BIN_EXE_ringway-perf");

/// What the suite needs and this machine lacks.
fn missing() -> Option<&'static str> {
    let runs = |program: &str| Command::new(program).arg("-v").output().is_ok();
    let is_installed = |program| runs(program) || runs(&format!("/usr/sbin/{program}"));
    if !Path::new(SUITE).with_file_name("ringway").exists() {
        Some("ringway is not built")
    } else if !is_installed("haproxy") {
        Some("haproxy is missing")
    } else if !is_installed("nginx") {
        Some("nginx is missing")
    } else {
        None
    }
}

#[test]
fn every_workload_runs_on_every_lane_and_every_target_is_judged() {
    if let Some(reason) = missing() {
        assert!(std::env::var_os("CI").is_none(), "this test must run in CI, but {reason}");
        // Unlike `eprintln!`, this is not captured.
        return writeln!(std::io::stderr(), "\nNOT RUN: the suite: {reason} (use scripts/test)").unwrap();
    }
    let run = Command::new(SUITE).args(["--rounds", "1", "--seconds", "0.02", "--json"]).output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));

    let report: Value = serde_json::from_slice(&run.stdout).unwrap();
    let rows = report["rows"].as_array().unwrap();
    for row in rows {
        let lanes = row["lanes"].as_array().unwrap();
        assert!(lanes.iter().any(|lane| lane["lane"] == "ringway"), "{row}");
        assert!(
            lanes.iter().all(|lane| lane["median"].as_f64().is_some_and(|median| median >= 0.0)),
            "{row}"
        );
    }
    let lanes_of = |workload: &str| {
        let row = rows.iter().find(|row| row["workload"] == workload).unwrap();
        Vec::from_iter(row["lanes"].as_array().unwrap().iter().map(|lane| lane["lane"].as_str().unwrap()))
    };
    for lane in ["direct", "haproxy-http", "haproxy-h2", "nginx"] {
        assert!(lanes_of("http").contains(&lane), "{lane}");
    }
    assert!(!lanes_of("http").contains(&"haproxy") && !lanes_of("connections").contains(&"nginx"));

    let judged = rows.iter().filter(|row| row["met"].is_boolean());
    let judged: Vec<_> =
        judged.map(|row| ["workload", "metric"].map(|key| row[key].as_str().unwrap())).collect();
    assert_eq!(
        judged,
        [
            ["round-trip", "p50"],
            ["upload", "rate"],
            ["download", "rate"],
            ["download", "uncopied"],
            ["connections", "rate"],
            ["connections", "relay CPU"],
            ["http", "rate"],
            ["http", "relay CPU"],
            ["start", "median"],
            ["idle", "daemon CPU"],
        ]
    );
}
