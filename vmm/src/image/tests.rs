//! Kernels, modules and the cache, with made-up files and no boot.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use tempfile::tempdir;

use super::cache::{Key, get_or_make};
use super::modules::{Wanted, resolve};
use super::{ARGUMENTS, Error, Kernel};

const ALL_BUILT_IN: &str = "a/virtio_pci.ko\na/virtiofs.ko\na/vmw_vsock_virtio_transport.ko\n";

fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

fn bz_image(release: &str) -> Vec<u8> {
    let mut head = vec![0; 0x300];
    head[0x202..0x206].copy_from_slice(b"HdrS");
    (head[0x20f], head[0x236]) = (1, 1);
    [head, format!("{release} (builder@host) #1 SMP\0").into()].concat()
}

/// An ELF file with two sections: their names, and `.modinfo`.
fn module(depends: &str) -> Vec<u8> {
    let contents = [b"\0.modinfo\0".to_vec(), format!("license=GPL\0depends={depends}\0").into()];
    let mut bytes = vec![0; 4 * 64];
    bytes[..7].copy_from_slice(b"\x7fELF\x02\x01\x01");
    // The table's place, its entries' size and number (with the null one), and which has the names.
    (bytes[40], bytes[58], bytes[60], bytes[62]) = (64, 64, 3, 1);
    for (index, section) in contents.iter().enumerate() {
        let (header, offset) = (128 + 64 * index, bytes.len() as u64);
        (bytes[header], bytes[header + 4]) = (index as u8, 1);
        bytes[header + 24..][..8].copy_from_slice(&offset.to_le_bytes());
        bytes[header + 32] = section.len() as u8;
        bytes.extend(section);
    }
    bytes
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: Result<T, Error>, cause: &str, remedy: &str) {
    let error = result.unwrap_err();
    assert!(error.cause().contains(cause) && error.remedy().contains(remedy), "{error:?}");
}

fn names(folder: &Path, wanted: &[Wanted]) -> Vec<String> {
    resolve(folder, wanted).unwrap().iter().map(|module| module.name().into()).collect()
}

#[test]
fn the_arguments_name_init() {
    assert!(ARGUMENTS.contains(&format!("rdinit={} ", ringway_tunnel::boot::INIT_PATH)));
}

#[test]
fn the_newest_kernel_with_its_modules_is_chosen() {
    let root = tempdir().unwrap();
    let boot = root.path().join("boot");
    assert_says(Kernel::newest_in(&boot), "there is no kernel", "linux-image-cloud-amd64");
    write(boot.join("vmlinuz-7.0.0-x"), bz_image("7.0.0-x"));
    write(boot.join("vmlinuz-5.10.0-x"), bz_image("5.10.0-x"));
    assert_says(Kernel::newest_in(&boot), "/lib/modules/7.0.0-x is missing", "modules");
    for (name, release) in [("b", "6.9.0-9-x"), ("c", "6.12.2-9-x"), ("a", "6.12.2-10-x")] {
        write(boot.join(format!("vmlinuz-{name}")), bz_image(release));
        write(root.path().join(format!("lib/modules/{release}/modules.builtin")), ALL_BUILT_IN);
        assert_eq!(Kernel::newest_in(&boot).unwrap().release(), release);
    }
}

#[test]
fn a_kernel_among_its_modules_needs_no_copy_in_boot() {
    let root = tempdir().unwrap();
    let modules = root.path().join("usr/lib/modules");
    write(modules.join("6.12.1-arch1-1/vmlinuz"), bz_image("6.12.1-arch1-1"));
    write(modules.join("6.12.1-arch1-1/modules.builtin"), ALL_BUILT_IN);
    write(modules.join("6.13.0-removed/modules.dep"), "");
    assert_eq!(Kernel::newest_in(&root.path().join("boot")).unwrap().release(), "6.12.1-arch1-1");
}

#[test]
fn modules_are_found_beside_a_kernel() {
    for (kernel, modules) in [
        ("boot/vmlinuz", "lib/modules/6.1.0-x"),
        ("boot/vmlinuz", "usr/lib/modules/6.1.0-x"),
        ("bzImage", "lib/modules/6.1.0-x"),
        ("usr/lib/modules/6.1.0-x/vmlinuz", "usr/lib/modules/6.1.0-x"),
    ] {
        let (root, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
        let (path, link) = (root.path().join(kernel), elsewhere.path().join("link"));
        write(&path, bz_image("6.1.0-x"));
        write(root.path().join(modules).join("modules.builtin"), ALL_BUILT_IN);
        symlink(&path, &link).unwrap();
        assert_eq!(Kernel::find(Some(&link)).unwrap().path(), path.canonicalize().unwrap());
    }
}

#[test]
fn a_kernel_that_will_not_do_says_why() {
    let root = tempdir().unwrap();
    let path = root.path().join("vmlinuz");
    assert_says(Kernel::find(Some(&path)), "cannot read the kernel", "--kernel");
    assert_says(Kernel::find(Some(root.path())), "not an x86-64 Linux kernel", "vmlinuz");
    write(root.path().join("lib/modules/6.1.0-x/modules.builtin"), "a/virtio_pci.ko");
    for (contents, cause, remedy) in [
        (Vec::new(), "not an x86-64 Linux kernel", "vmlinux"),
        (bz_image("6.1.0-x")[..0x300].into(), "not an x86-64 Linux kernel", "vmlinux"),
        (bz_image("6.1/../.."), "not an x86-64 Linux kernel", "vmlinux"),
        (bz_image("5.15.0-100"), "Linux 5.15.0-100, which is too old", "6.1 or later"),
        (bz_image("6.0.19"), "too old", "6.1 or later"),
        (bz_image("6.1.0-x"), "lacks the module virtiofs", "linux-modules-extra"),
    ] {
        write(&path, contents);
        assert_says(Kernel::find(Some(&path)), cause, remedy);
    }

    fs::set_permissions(&path, Permissions::from_mode(0o000)).unwrap();
    let without_privileges = || {
        let none = rustix::thread::CapabilitySet::empty();
        let sets = rustix::thread::CapabilitySets { effective: none, permitted: none, inheritable: none };
        rustix::thread::set_capabilities(None, sets).unwrap();
        Kernel::find(Some(&path))
    };
    let result = std::thread::scope(|scope| scope.spawn(without_privileges).join().unwrap());
    assert_says(result, "Permission denied", "chmod a+r");
}

#[test]
fn dependencies_come_first_with_or_without_a_list() {
    let root = tempdir().unwrap();
    let folder = root.path();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&module("base")).unwrap();
    write(
        folder.join("kernel/top.ko.zst"),
        compress_to_vec(&module("in-between,inside")[..], CompressionLevel::Fastest),
    );
    write(folder.join("kernel/a/in-between.ko.gz"), gzip.finish().unwrap());
    write(folder.join("kernel/a/b/base.ko"), module(""));
    write(folder.join("kernel/needy.ko"), module("base,absent"));
    write(folder.join("kernel/circle.ko"), module("circle"));
    write(folder.join("modules.builtin"), "kernel/inside.ko\n");
    let list = "kernel/top.ko.zst: kernel/a/in-between.ko.gz kernel/a/b/base.ko\n\
        kernel/a/in-between.ko.gz: kernel/a/b/base.ko\nkernel/a/b/base.ko:\n\
        kernel/needy.ko: kernel/absent.ko kernel/a/b/base.ko\nkernel/circle.ko: kernel/circle.ko\n";

    for list in ["", list] {
        write(folder.join("modules.dep"), list);
        let wanted = ["inside", "top", "base", "circle"].map(Wanted::Required);
        assert_eq!(names(folder, &wanted), ["base", "in_between", "top", "circle"]);
        assert_eq!(resolve(folder, &wanted).unwrap()[1].read().unwrap(), module("base"));
        assert_eq!(names(folder, &[Wanted::Optional("needy"), Wanted::Optional("circle")]), ["circle"]);
        assert_says(resolve(folder, &[Wanted::Required("needy")]), "absent, which needy needs", "Install");
    }
}

#[test]
fn a_damaged_module_is_named() {
    for name in ["bad.ko", "bad.ko.xz", "bad.ko.zst", "bad.ko.gz"] {
        let root = tempdir().unwrap();
        write(root.path().join(name), "neither compressed nor a module");
        assert_says(resolve(root.path(), &[Wanted::Required("bad")]), name, "install the kernel's package");
    }
}

fn key_of(path: &Path) -> Key {
    let mut key = Key::default();
    key.add(path, &fs::metadata(path).unwrap());
    key
}

/// Says whether it had to be made.
fn fetch(cache: &Path, source: &Path) -> bool {
    let (contents, mut is_made) = (fs::read(source).unwrap(), false);
    let fetched = get_or_make(cache, &key_of(source), || {
        is_made = true;
        Ok(contents.clone())
    });
    assert!(fetched.unwrap() == contents);
    is_made
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn an_entry_is_made_again_when_it_is_damaged_or_stale() {
    let root = tempdir().unwrap();
    let (cache, source) = (root.path().join("a/cache"), root.path().join("source"));
    write(&source, "first");
    assert!(fetch(&cache, &source) && !fetch(&cache, &source));
    let entry = files_in(&cache).remove(0);
    let whole = fs::read(&entry).unwrap();
    for damaged in [&b""[..], &[0; 4], &whole[..whole.len() - 1], &[b"F", &whole[1..]].concat()] {
        write(&entry, damaged);
        assert!(fetch(&cache, &source) && !fetch(&cache, &source));
    }
    write(root.path().join("other"), "later");
    fs::rename(root.path().join("other"), &source).unwrap();
    assert!(fetch(&cache, &source));
}

#[test]
fn makers_at_once_leave_one_whole_entry() {
    let root = tempdir().unwrap();
    let (cache, source) = (root.path().join("cache"), root.path().join("source"));
    write(&source, vec![7; 1 << 20]);
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| fetch(&cache, &source)))));
    assert!(files_in(&cache).len() == 1 && !fetch(&cache, &source));
}

#[test]
fn the_least_used_entries_and_abandoned_drafts_go() {
    let root = tempdir().unwrap();
    let cache = root.path().join("cache");
    let sources = Vec::from_iter((0..7).map(|number| root.path().join(number.to_string())));
    sources.iter().for_each(|source| write(source, "contents"));
    assert!(fetch(&cache, &sources[0]));
    for (name, age_s) in [("draft-initramfs-old", 3600), ("draft-initramfs-new", 0), ("not-ours", 3600)] {
        let made = SystemTime::now() - Duration::from_secs(age_s);
        File::create(cache.join(name)).unwrap().set_modified(made).unwrap();
    }
    for source in &sources[1..] {
        assert!(fetch(&cache, source) && !fetch(&cache, &sources[0]));
    }
    assert_eq!(files_in(&cache).len(), 4 + 2);
    assert!(!cache.join("draft-initramfs-old").exists() && fetch(&cache, &sources[1]));
}

#[test]
fn a_cache_that_others_can_write_to_or_that_cannot_be_made_is_not_used() {
    let root = tempdir().unwrap();
    let (cache, source) = (root.path().join("cache"), root.path().join("source"));
    write(&source, "contents");
    assert!(fetch(&cache, &source));
    fs::set_permissions(&cache, Permissions::from_mode(0o777)).unwrap();
    assert!(fetch(&cache, &source) && fetch(&source.join("below-a-file"), &source));
}
