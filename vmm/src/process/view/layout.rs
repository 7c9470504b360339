//! Decides, before anything is mounted, what is shared, masked, pinned and frozen.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use super::aliases::{Mounts, hard_links};
use super::root::OWN;
use super::{View, sockets};
use crate::hidden::{self, Trail};
use crate::process::error::{Context, Error};

/// No path here passes through a symbolic link.
#[derive(Debug)]
pub(super) struct Layout {
    /// The rootfs, or `/`.
    pub root: PathBuf,
    pub workdir: PathBuf,
    /// What to cover. None lies inside another.
    pub masked: Vec<PathBuf>,
    /// What must keep its name, relative to the workdir: the folders and links that lead to a hidden path
    /// or to the rootfs. Were one renamed, the next sandbox would look in the wrong place.
    pub pinned: BTreeSet<PathBuf>,
    /// The folders that keep the entries they have now, relative to the root: those where a hidden path is, or would
    /// be. A mask cannot cover what is missing, and the kernel lifts it when the host replaces the file.
    pub frozen: BTreeSet<PathBuf>,
    /// The host's sockets that the root would show.
    pub sockets: Vec<PathBuf>,
}

impl Layout {
    pub fn resolve(view: &View) -> Result<Self, Error> {
        Self::new(Path::new(&view.workdir), view.rootfs.as_ref().map(Path::new), &view.hidden, &view.sockets)
    }

    fn new(
        workdir: &Path,
        rootfs: Option<&Path>,
        hidden: &[impl AsRef<Path>],
        bound: &[OsString],
    ) -> Result<Self, Error> {
        let workdir = folder("workdir", workdir)?;
        let root = rootfs.map_or(Ok("/".into()), |rootfs| folder("rootfs", rootfs))?;
        check_workdir(&workdir, &root)?;

        let mut steps = follow(rootfs.unwrap_or(&root))?.map_or(Vec::new(), |trail| trail.steps);
        let mut targets = BTreeSet::new();
        let mut add = |targets: &mut BTreeSet<_>, paths: &[PathBuf]| {
            for path in paths {
                if let Some(trail) = follow(path)?.filter(|trail| !belongs_to_kernel(&trail.target)) {
                    targets.insert(trail.target);
                    steps.extend(trail.steps);
                }
            }
            Ok::<_, Error>(())
        };
        let mounts = Mounts::read().context("list the host's mounts")?;
        let named = Vec::from_iter(hidden.iter().map(|path| path.as_ref().to_owned()));
        add(&mut targets, &named)?;
        let links = hard_links(targets.iter(), &workdir);
        add(&mut targets, &links)?;
        let aliases =
            targets.iter().flat_map(|target| [mounts.aliases(target), mounts.parts(target)]).flatten();
        let aliases = Vec::from_iter(aliases);
        add(&mut targets, &aliases)?;

        // A folder sorts just before its contents.
        let mut masked = Vec::from_iter(targets);
        masked.dedup_by(|later, earlier| later.starts_with(earlier));

        for (role, path) in [("workdir", &workdir), ("rootfs", &root)] {
            if let Some(mask) = masked.iter().find(|mask| path.starts_with(mask)) {
                return Err(Error::caller(
                    format!(
                        "the {role} {} is within {}, which is hidden from sandboxes",
                        path.display(),
                        mask.display()
                    ),
                    format!("Choose a {role} outside the state dir and the credential stores."),
                ));
            }
        }
        let pinned = steps
            .iter()
            .filter(|step| **step != workdir && !masked.iter().any(|mask| step.starts_with(mask)))
            .filter_map(|step| step.strip_prefix(&workdir).ok().map(PathBuf::from))
            .collect();

        let in_read_only_view = |path: &Path| {
            let inner = path.strip_prefix(&root).ok()?;
            let is_covered = OWN.iter().any(|own| inner.starts_with(own))
                || masked
                    .iter()
                    .chain((!root.starts_with(&workdir)).then_some(&workdir))
                    .any(|cover| path.starts_with(cover));
            (!is_covered).then(|| inner.to_owned())
        };
        let holders = BTreeSet::from_iter(named.iter().flat_map(|path| hidden::holders(path)));
        let holders =
            holders.into_iter().flat_map(|holder| mounts.aliases(&holder).into_iter().chain([holder]));
        // The root is frozen anyway.
        let frozen = holders
            .filter(|holder| *holder != root)
            .filter_map(|holder| in_read_only_view(&holder))
            .collect();
        let sockets = sockets::names(bound, &mounts)
            .into_iter()
            .filter(|path| in_read_only_view(path).is_some())
            .collect();
        Ok(Self { root, workdir, masked, pinned, frozen, sockets })
    }
}

fn follow(path: &Path) -> Result<Option<Trail>, Error> {
    match hidden::follow(path) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(Error::host(
            format!("cannot find what to hide at {}: {error}", path.display()),
            "Open that folder to its owner with `chmod u+x`.",
        )),
        trail => trail.context(format_args!("examine {}", path.display())),
    }
}

fn folder(role: &str, path: &Path) -> Result<PathBuf, Error> {
    let refuse = |reason: &dyn std::fmt::Display| {
        let cause = format!("cannot use {} as the {role}: {reason}", path.display());
        Error::caller(cause, format!("Give an existing folder that this user can read as the {role}."))
    };
    let real = path.canonicalize().map_err(|error| refuse(&error))?;
    if !real.is_dir() {
        return Err(refuse(&io::ErrorKind::NotADirectory));
    }
    if belongs_to_kernel(&real) {
        return Err(refuse(&"the sandbox has its own /dev, /proc and /sys"));
    }
    Ok(real)
}

fn check_workdir(workdir: &Path, root: &Path) -> Result<(), Error> {
    let reason = if workdir == Path::new("/") {
        "every file of the host would be writable"
    } else if workdir == Path::new("/run") {
        "the sockets of the host's services would be in reach"
    } else if workdir == root {
        "it is also the rootfs, which is never written to"
    } else {
        return Ok(());
    };
    Err(Error::caller(
        format!("cannot use {} as the workdir: {reason}", workdir.display()),
        "Name the folder that the command may write to, with `--workdir` or the `workdir` field.",
    ))
}

fn belongs_to_kernel(path: &Path) -> bool {
    ["/dev", "/proc", "/sys"].iter().any(|folder| path.starts_with(folder)) && !path.starts_with("/dev/shm")
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn masks_do_not_nest_and_pins_lead_to_them() {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        fs::create_dir_all(base.join("a/b/state/inner")).unwrap();
        fs::create_dir_all(base.join("images/small")).unwrap();
        symlink("a/b/state", base.join("link")).unwrap();
        symlink("/dev/null", base.join("null")).unwrap();

        let hidden = ["a/b/state/inner", "link", "missing/key", "null"].map(|path| base.join(path));
        let layout = Layout::new(&base, Some(&base.join("images/small")), &hidden, &[]).unwrap();
        assert_eq!(layout.masked, [base.join("a/b/state")]);
        assert_eq!(layout.pinned, ["a", "a/b", "images", "images/small", "link"].map(PathBuf::from).into());
    }

    #[test]
    fn bad_folders_are_the_callers_fault() {
        let folder = tempfile::tempdir().unwrap();
        let at = |path| folder.path().join(path);
        fs::create_dir_all(at("state/inner")).unwrap();
        fs::write(at("file"), "").unwrap();
        symlink("state/inner", at("link")).unwrap();

        for (workdir, rootfs, cause) in [
            (at("/"), None, "would be writable"),
            (at("/proc/sys"), None, "its own"),
            (at("missing"), None, "No such file"),
            (at("file"), None, "not a directory"),
            (at("link"), None, "hidden"),
            (at("."), Some(at("missing")), "as the rootfs"),
            (at("."), Some(at("state")), "hidden"),
            (at("."), Some(at(".")), "also the rootfs"),
        ] {
            let error = Layout::new(&workdir, rootfs.as_deref(), &[at("state")], &[]).unwrap_err();
            assert!(error.is_callers_fault() && error.cause().contains(cause), "{workdir:?}: {error}");
        }
    }
}
