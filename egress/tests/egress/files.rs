//! The operator's rule files.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use ringway_egress::limits::MAX_FILE_RULES;
use rustix::fs::{CWD, FileType, Mode, mknodat};
use tempfile::tempdir;

use crate::bench::{Bench, authority, eventually, wait_for};
use crate::upstream::Upstream;

fn start(folder: &Path, words: &str) -> Result<Bench, String> {
    let authority = authority(Upstream::zone("a.test=198.51.100.7").address, Some(folder));
    authority.map(|authority| Bench::under(authority, words)).map_err(|error| error.to_string())
}

/// Which of 198.51.100.1 to .6 are denied.
fn denied(bench: &Bench) -> Vec<u8> {
    (1..=6).filter(|host| bench.admit(&format!("198.51.100.{host}:80")).is_none()).collect()
}

#[test]
fn the_files_come_before_the_sandboxs_rules_and_a_denial_names_the_line() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("deny.always"), "\u{feff}# mail\r\n\r\n0.0.0.0/0:25 # all\r\n").unwrap();
    fs::write(folder.path().join("allow.always"), "a.test\n").unwrap();
    let bench = start(folder.path(), "!a.test 0.0.0.0/0:25").unwrap();
    assert_eq!(bench.resolve("a.test").answers.len(), 1);
    assert!(bench.admit("198.51.100.7:80").is_some() && bench.admit("198.51.100.7:25").is_none());
    assert_eq!(
        bench.told(),
        ["denied TCP to 198.51.100.7:25 (a.test) by deny.always, line 3 (deny 0.0.0.0/0:25)"]
    );
}

#[test]
fn every_kind_of_change_is_taken() {
    let top = tempdir().unwrap();
    let at = |name: &str| top.path().join(name);
    let put = |name: &str, host: u8| fs::write(at(name), format!("198.51.100.{host}\n")).unwrap();
    let link = |target: &str, name: &str| {
        symlink(at(target), at("link")).unwrap();
        fs::rename(at("link"), at(name)).unwrap();
    };
    ["one", "two"].iter().for_each(|name| fs::create_dir(at(name)).unwrap());
    link("one", "rules");
    let bench = start(&at("rules"), "*").unwrap();
    let mut changes = bench.authority.changes();
    let mut expect = |hosts: &[u8]| {
        eventually("the change is announced", || changes.has_changed().unwrap());
        changes.mark_unchanged();
        assert_eq!(denied(&bench), hosts);
    };

    put("rules/deny.always", 1);
    expect(&[1]);
    let modified = fs::metadata(at("rules/deny.always")).unwrap().modified().unwrap();
    put("rules/deny.always", 2);
    fs::File::open(at("rules/deny.always")).unwrap().set_modified(modified).unwrap();
    expect(&[2]);
    put("new", 3);
    fs::rename(at("new"), at("rules/deny.always")).unwrap();
    expect(&[3]);
    put("elsewhere", 4);
    link("elsewhere", "rules/deny.always");
    expect(&[4]);
    put("elsewhere", 5);
    expect(&[5]);
    put("two/deny.always", 6);
    link("two", "rules");
    expect(&[6]);
    fs::remove_file(at("rules/deny.always")).unwrap();
    expect(&[]);
}

#[test]
fn a_broken_file_leaves_its_last_good_rules_and_does_not_hold_up_the_other() {
    let folder = tempdir().unwrap();
    let [deny, allow] = ["deny.always", "allow.always"].map(|name| folder.path().join(name));
    fs::write(&deny, "198.51.100.1\n").unwrap();
    let bench = start(folder.path(), "198.51.100.0/30").unwrap();
    fs::write(&deny, "198.51.100.2\n198.51.100.0/33\n").unwrap();
    let fault = wait_for("the fault is known", || bench.authority.fault());
    assert!(fault.cause().starts_with(&format!("{}, line 2: ", deny.display())), "{fault}");
    fs::write(&allow, "198.51.100.4/30\n").unwrap();
    eventually("the other file is in force", || denied(&bench) == [1]);

    fs::write(&deny, "198.51.100.2\n").unwrap();
    eventually("the mended file is in force", || denied(&bench) == [2]);
    assert_eq!(bench.authority.fault(), None);
    drop(folder);
    assert!(wait_for("the fault is known", || bench.authority.fault()).cause().contains("is missing"));
    assert_eq!(denied(&bench), [2]);
}

#[test]
fn at_the_start_any_fault_is_an_error() {
    let folder = tempdir().unwrap();
    let fault = |path: &Path| start(path, "").err().expect("an error");
    let allow = folder.path().join("allow.always");
    assert!(fault(&folder.path().join("absent")).contains("is missing"));
    fs::write(&allow, "a.test\n127.0.0.1\n").unwrap();
    assert!(fault(folder.path()).contains("allow.always, line 2"));
    assert!(fault(&allow).contains("is not a folder"));

    let full = String::from_iter((0..MAX_FILE_RULES).map(|number| format!("n{number}.test\n")));
    fs::write(&allow, full.clone() + "a.test").unwrap();
    assert!(fault(folder.path()).contains("line 100001: a rule file has at most"));
    fs::write(&allow, full.replace("n99999.", "a.")).unwrap();
    assert_eq!(start(folder.path(), "").unwrap().resolve("a.test").answers.len(), 1);

    fs::remove_file(&allow).unwrap();
    mknodat(CWD, &allow, FileType::Fifo, Mode::RUSR, 0).unwrap();
    assert!(fault(folder.path()).contains("not a regular file"));
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let folder = tempdir().unwrap();
    let text = "\u{feff}# büro\n198.51.100.1 # one\n\n\u{feff}# joined\n\u{feff}198.51.100.2";
    for ending in ["\n", "\r\n", "\r"] {
        let text = text.replace('\n', ending);
        let wide = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
        for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            fs::write(folder.path().join("deny.always"), &bytes).unwrap();
            let bench = start(folder.path(), "*").unwrap();
            assert_eq!(denied(&bench), [1, 2], "{}", bytes.escape_ascii());
            assert_eq!(Vec::from_iter(bench.denials().iter().flat_map(|denial| denial.rule.line)), [2, 5]);
        }
    }
}

#[test]
fn a_link_that_leads_nowhere_is_broken_and_not_empty() {
    let folder = tempdir().unwrap();
    let [deny, real] = ["deny.always", "real"].map(|name| folder.path().join(name));
    symlink(&real, &deny).unwrap();
    assert!(start(folder.path(), "*").err().expect("an error").contains("deny.always is a link"));

    fs::write(&real, "198.51.100.1\n").unwrap();
    let bench = start(folder.path(), "*").unwrap();
    fs::remove_file(&real).unwrap();
    wait_for("the fault is known", || bench.authority.fault());
    assert_eq!(denied(&bench), [1]);
    fs::remove_file(&deny).unwrap();
    eventually("there are no rules", || denied(&bench).is_empty());
}

#[test]
fn the_operators_rules_count_as_allowing_something() {
    let folder = tempdir().unwrap();
    let allows = |words| start(folder.path(), words).unwrap().egress.allows_something();
    assert_eq!(["", "!a.test", "a.test", "*"].map(allows), [false, false, true, true]);
    fs::write(folder.path().join("allow.always"), "a.test\n").unwrap();
    assert!(allows(""));
}
