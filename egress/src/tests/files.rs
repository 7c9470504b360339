use std::fs;
use std::time::Instant;

use crate::Action;
use crate::files::RuleFile;
use crate::limits::FILE_POLL;

/// Starts with two rules, and before each look writes what is given. Tells each look that took rules, and how many.
fn taken(writes: &[Option<&str>]) -> Vec<(u32, usize)> {
    let folder = tempfile::tempdir().unwrap();
    let (path, start) = (folder.path().join("deny.always"), Instant::now());
    fs::write(&path, "a\nb\n").unwrap();
    let (mut file, _) = RuleFile::open(path.clone(), Action::Deny).unwrap();
    let looks = (0..8).filter_map(|look| {
        writes.get(look as usize).into_iter().flatten().for_each(|text| fs::write(&path, text).unwrap());
        Some((look, file.poll(start + FILE_POLL * look)?.unwrap().rules().len()))
    });
    looks.collect()
}

#[test]
fn a_file_is_taken_once_it_is_at_rest() {
    assert_eq!(taken(&[]), []);
    assert_eq!(taken(&[Some("a\nb\nc\n")]), [(1, 3)]);
    assert_eq!(taken(&[Some("a\nb\nc"), Some("a\nb\nc\nd\n")]), [(2, 4)]);
}

#[test]
fn a_file_that_has_shrunk_is_given_a_second_to_become_whole() {
    assert_eq!(taken(&[Some(""), None, Some("a\n"), Some("a\nb\nc\n")])[0], (4, 3));
    assert_eq!(taken(&[Some("a\n")]), [(4, 1)]);
    assert_eq!(taken(&[Some("")]), [(4, 0)]);
}

#[test]
fn a_file_that_never_rests_is_taken_all_the_same_but_not_while_empty() {
    let growing = Vec::from_iter((3..11).map(|rules| "a\n".repeat(rules)));
    let mut writes = Vec::from_iter(growing.iter().map(|text| Some(text.as_str())));
    assert_eq!(taken(&writes), [(4, 7)]);
    writes[4] = Some("");
    assert_eq!(taken(&writes), [(5, 8)]);
}
