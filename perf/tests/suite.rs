//! The whole suite runs, with tiny loads. Nothing here judges speed.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

const SUITE: &str = env!("CARGO_BIN_EXE_ringway-perf");

/// What the suite needs and this machine lacks.
fn missing() -> Option<&'static str> {
    let runs = |program| Command::new(program).arg("-v").output().is_ok();
    if !Path::new(SUITE).with_file_name("ringway").exists() {
        Some("ringway is not built")
    } else if !runs("haproxy") && !runs("/usr/sbin/haproxy") {
        Some("haproxy is missing")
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
            ["start", "median"],
            ["idle", "daemon CPU"],
        ]
    );
}
