use std::ffi::CString;
use std::fs::{self, File};

use tempfile::TempDir;

use super::*;

/// At most four nodes, and no folder kept open.
fn small_table(folders: &str) -> (TempDir, Nodes) {
    let root = TempDir::new().unwrap();
    fs::create_dir_all(root.path().join(folders)).unwrap();
    let limits = Limits { nodes: 4, folders: 0, handles: 0 };
    let nodes = Nodes::new(File::open(root.path()).unwrap().into(), limits).unwrap();
    (root, nodes)
}

fn walk(nodes: &mut Nodes, path: &str) -> Result<u64, Option<Errno>> {
    let step = |parent, name| Ok(nodes.look_up(parent, Name(&CString::new(name).unwrap()))?.inode);
    path.split('/').try_fold(ROOT_ID, step).map_err(|error: io::Error| Errno::from_io_error(&error))
}

fn is_stale(nodes: &mut Nodes, id: u64) -> bool {
    nodes.place(id).is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::STALE))
}

#[test]
fn a_full_table_drops_the_files_that_are_not_open() {
    let (root, mut nodes) = small_table("a/b/c");
    for name in ["open", "closed", "new"] {
        File::create(root.path().join("a").join(name)).unwrap();
    }
    let [open, closed] = ["a/open", "a/closed"].map(|path| walk(&mut nodes, path).unwrap());
    let _held = nodes.place(open).unwrap();
    walk(&mut nodes, "a/new").unwrap();
    assert!(is_stale(&mut nodes, closed) && !is_stale(&mut nodes, open));
    assert_ne!(walk(&mut nodes, "a/closed").unwrap(), closed);
    assert_eq!(walk(&mut nodes, "a/b/c"), Err(Some(Errno::NFILE)));
}

#[test]
fn a_node_lasts_until_every_lookup_is_forgotten() {
    let (_root, mut nodes) = small_table("a");
    let [id, again] = [(); 2].map(|()| walk(&mut nodes, "a").unwrap());
    assert_eq!([nodes.forget(id, 1), nodes.forget(again, 1), nodes.forget(ROOT_ID, 9)], [false, true, false]);
    assert_eq!((nodes.by_id.len(), nodes.by_identity.len(), nodes.by_link.len()), (1, 1, 0));
}

#[test]
fn what_the_host_has_moved_is_stale_until_it_is_looked_up() {
    let (root, mut nodes) = small_table("a/b");
    let inner = walk(&mut nodes, "a/b").unwrap();
    fs::rename(root.path().join("a"), root.path().join("c")).unwrap();
    assert!(is_stale(&mut nodes, inner));
    let outer = walk(&mut nodes, "c").unwrap();
    assert_eq!(nodes.path(&(inner, c"file".into())).unwrap(), b"c/b/file");
    assert!(!is_stale(&mut nodes, inner));

    nodes.relink(outer, (inner, c"circle".into()));
    assert!(is_stale(&mut nodes, inner) && nodes.path(&(inner, c"file".into())).is_none());
}
