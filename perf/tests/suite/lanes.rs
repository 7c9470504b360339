//! The suite on lanes of its own.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::{BRIEFLY, Run, SUITE, has_ringway, list, not_run, suite, texts};

const HOST_TARGETS: &str = "round-trip p50, round-trip p99, round-trip relay CPU, upload rate, upload relay CPU, \
    download rate, download relay CPU, download uncopied, connections rate, connections relay CPU, \
    new-connections rate, new-connections relay CPU, http rate, http relay CPU, http2 rate, http2 relay CPU, \
    fairness p99, fairness-neighbour p99, start median, idle daemon CPU, open-connections memory, \
    open-connections daemon CPU, open-connections daemon and agent CPU, active-connections CPU growth, \
    sandboxes CPU growth, sandboxes memory, cores busier core";
const GUEST_TARGETS: &str =
    "round-trip rate, round-trip relay CPU, upload rate, upload relay CPU, download rate, download relay CPU";

/// The rows of an arena that have a value in `field`.
fn rows_with(run: &Run, arena: &str, field: &str) -> String {
    let rows = run.rows().iter().filter(|row| row["arena"] == arena && !row[field].is_null());
    let names = rows.map(|row| ["workload", "metric"].map(|key| row[key].as_str().unwrap()).join(" "));
    names.collect::<Vec<_>>().join(", ")
}

/// The names that a flag takes, from the error for a wrong one.
fn choices(flag: &str) -> Vec<String> {
    let error = Run::of(&mut suite(&format!("{flag} none"))).progress;
    let (names, _) = error.split_once("[possible values: ").unwrap().1.split_once(']').unwrap();
    names.split(", ").map(String::from).collect()
}

/// All the text of a chart, which must be well-formed and draw inside itself.
fn chart_text(path: &Path) -> Vec<String> {
    let source = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let chart = roxmltree::Document::parse(&source).unwrap();
    let root = chart.root_element();
    assert!(root.has_tag_name(("http://www.w3.org/2000/svg", "svg")));
    for (size, places) in [("width", ["x", "x1", "x2"]), ("height", ["y", "y1", "y2"])] {
        let size: f64 = root.attribute(size).unwrap().parse().unwrap();
        for place in root.children().flat_map(|shape| places.map(|name| shape.attribute(name))).flatten() {
            assert!((0.0..=size).contains(&place.parse().unwrap()), "{place} in {}", path.display());
        }
    }
    root.children()
        .filter(|node| node.has_tag_name("text"))
        .filter_map(|it| Some(it.text()?.into()))
        .collect()
}

#[test]
fn every_workload_runs_on_its_lanes_and_is_judged_and_drawn() {
    if !has_ringway() {
        return;
    }
    let out = tempfile::tempdir().unwrap();
    let run = Run::of(suite(BRIEFLY).args(["--scale", "0.02", "--out"]).arg(out.path())).passed();
    assert!(run.progress.contains("0:00 left]"), "{}", run.progress);
    assert_eq!(
        serde_json::from_slice::<Value>(&fs::read(out.path().join("results.json")).unwrap()).unwrap(),
        run.report
    );

    let failures = list(&run.report["failures"]);
    let (missing, broken): (Vec<_>, Vec<_>) = failures.iter().partition(|it| it["kind"] == "missing");
    // These two stall now and then under bulk, which is a finding and no fault of the suite's.
    for failure in broken {
        let may_stall = failure["lane"] == "vhost-device-vsock" || failure["lane"] == "pasta";
        assert!(may_stall && failure["kind"] == "stall", "{failure}");
    }
    if let Some(failure) = missing.first() {
        return not_run(&failure["reason"].to_string());
    }
    assert_eq!(rows_with(&run, "host", "met"), HOST_TARGETS);
    assert_eq!(rows_with(&run, "guest", "target"), GUEST_TARGETS);

    let (summary, one_hop) =
        (chart_text(&out.path().join("summary.svg")), chart_text(&out.path().join("one-hop.svg")));
    assert!(summary.contains(&"http2 rate".into()) && one_hop.contains(&"upload rate".into()));
    for row in run.rows() {
        let (prefix, subject) =
            if row["arena"] == "guest" { ("guest-", "ringway-qemu") } else { ("", "ringway") };
        let lanes = texts(&row["lanes"], "lane");
        assert!(lanes.contains(&subject), "{row}");
        assert!(
            list(&row["lanes"]).iter().all(|lane| lane["median"].as_f64().is_some_and(|it| it >= 0.0)),
            "{row}"
        );
        let with_role =
            |role: &str| Vec::from_iter(list(&row["lanes"]).iter().filter(|lane| lane["role"] == role));
        assert_eq!(list(&row["one_hop"]).len(), with_role("one_hop").len(), "{row}");
        let best = &row["comparison"]["peer"];
        assert!(best.is_null() || with_role("peer").iter().any(|lane| lane["lane"] == *best), "{row}");
        let chart =
            chart_text(&out.path().join(format!("{prefix}{}.svg", row["workload"].as_str().unwrap())));
        assert!(lanes.iter().all(|lane| chart.iter().any(|text| text == lane)), "{row}");
    }
    let ran = Vec::from_iter(run.rows().iter().flat_map(|row| texts(&row["lanes"], "lane")));
    let manual = include_str!("../../../docs/benchmark-lanes.md");
    for lane in choices("--lanes") {
        assert!(ran.contains(&lane.as_str()), "{lane} has no figures");
        assert!(manual.contains(&format!("`{lane}`")), "{lane} is not described");
    }
    for workload in choices("--workloads") {
        assert!(run.workloads().contains(&workload.as_str()), "{workload} has no figures");
    }
    let lanes_of =
        |name: &str| texts(&run.rows().iter().find(|row| row["workload"] == name).unwrap()["lanes"], "lane");
    for lane in ["direct", "haproxy-http", "haproxy-h2", "nginx"] {
        assert!(lanes_of("http").contains(&lane), "{lane}");
    }
    assert!(!lanes_of("http").contains(&"haproxy") && !lanes_of("connections").contains(&"nginx"));
}

#[test]
fn a_broken_or_missing_peer_costs_only_its_own_cells() {
    if !has_ringway() {
        return;
    }
    // From there, the suite finds none of the peers that were fetched.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let programs = folder.path().join("bin");
    fs::create_dir(&programs).unwrap();
    fs::hard_link(SUITE, programs.join("ringway-perf")).unwrap();
    symlink(Path::new(SUITE).with_file_name("ringway"), programs.join("ringway")).unwrap();
    symlink("/bin/false", programs.join("haproxy")).unwrap();
    let mut command = Command::new(programs.join("ringway-perf"));
    command.args(suite(BRIEFLY).get_args()).env("PATH", &programs);
    let run =
        Run::of(command.args(["--lanes", "ringway,haproxy,envoy", "--workloads", "round-trip"])).passed();

    for line in ["lane haproxy: FAILED", "lane envoy: MISSING"] {
        assert!(run.progress.contains(line), "{}", run.progress);
    }
    assert_eq!(texts(&run.report["failures"], "kind"), ["error", "missing"]);
    assert_eq!(texts(&run.rows()[0]["lanes"], "lane"), ["ringway"]);
    assert_eq!(run.rows()[0]["absent_peers"][0], "haproxy");
    assert!(run.rows()[0]["met"].is_null());
}

#[test]
fn a_baseline_takes_the_place_of_the_peers() {
    if !has_ringway() {
        return;
    }
    let against = |baseline: &Path, more: &str| {
        Run::of(suite(&format!("{BRIEFLY} --workloads upload,http {more} --baseline")).arg(baseline))
    };
    let ringway = Path::new(SUITE).with_file_name("ringway");
    let run = against(&ringway, "").passed();
    assert_eq!(texts(&run.rows()[0]["lanes"], "lane"), ["ringway", "baseline"]);
    assert!(run.rows().iter().all(|row| row["comparison"]["peer"] == "baseline" && row["target"].is_null()));

    let run = against(Path::new("/nonexistent"), "");
    assert_eq!(texts(&run.report["failures"], "lane"), ["baseline"; 2]);
    against(&ringway, "--lanes ringway,haproxy").failed_with("takes the place of the peers");
}

#[test]
fn ringway_s_own_failure_fails_the_run() {
    let arguments =
        format!("{BRIEFLY} --ringway /nonexistent --lanes direct,ringway --workloads round-trip,start");
    let run = Run::of(&mut suite(&arguments)).failed_with("--ringway");
    assert_eq!(texts(&run.report["failures"], "workload"), ["round-trip", "start"]);
    assert_eq!(texts(&run.rows()[0]["lanes"], "lane"), ["direct"]);
}

#[test]
fn too_few_descriptors_are_named_with_the_remedy() {
    let script = "ulimit -n 1000 && exec \"$0\" --workloads open-connections";
    Run::of(Command::new("sh").args(["-c", script, SUITE])).failed_with("the hard limit is 1000: raise it");
}
