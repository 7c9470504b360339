//! The host paths that no guest may see, and where they really are.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{env, fs, io};

/// Credential stores, relative to a home folder.
const IN_HOME: &[&str] = &[
    ".aws",
    ".azure",
    ".cache/huggingface/token",
    ".cargo/credentials",
    ".cargo/credentials.toml",
    ".docker",
    ".gem/credentials",
    ".git-credentials",
    ".gnupg",
    ".kube",
    ".local/share/keyrings",
    ".mozilla",
    ".netrc",
    ".npmrc",
    ".oci",
    ".password-store",
    ".pgpass",
    ".pypirc",
    ".ssh",
    ".terraform.d/credentials.tfrc.json",
    ".vault-token",
];

/// Credential stores, relative to `~/.config` or `XDG_CONFIG_HOME`.
const IN_CONFIG: &[&str] =
    &["chromium", "containers/auth.json", "gcloud", "gh", "git/credentials", "google-chrome", "op", "rclone"];

/// What a guest could read by ownership alone when root starts it.
const IN_SYSTEM: &[&str] = &[
    "/etc/gshadow",
    "/etc/gshadow-",
    "/etc/krb5.keytab",
    "/etc/kubernetes",
    "/etc/letsencrypt",
    "/etc/shadow",
    "/etc/shadow-",
    "/etc/ssh/ssh_host_ecdsa_key",
    "/etc/ssh/ssh_host_ed25519_key",
    "/etc/ssh/ssh_host_rsa_key",
    "/etc/ssl/private",
];

/// Variables that move a store elsewhere. Each holds paths separated by colons.
const VARIABLES: &[&str] = &[
    "AWS_SHARED_CREDENTIALS_FILE",
    "DOCKER_CONFIG",
    "GNUPGHOME",
    "GOOGLE_APPLICATION_CREDENTIALS",
    "KUBECONFIG",
    "SSH_AUTH_SOCK",
];

/// The kernel's own bound on the symbolic links in one path.
const MAX_LINKS: usize = 40;

/// `nobody`. In a user namespace, the files of every unmapped user seem to be its.
const OVERFLOW_USER: u32 = 65534;

/// The usual credential stores of this process's user, and the cache of what guests boot, whether or not they exist.
pub(crate) fn credential_stores() -> BTreeSet<PathBuf> {
    let accounts = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let mut stores =
        stores(|name| env::var_os(name), home_of(rustix::process::geteuid().as_raw(), &accounts));
    stores.insert(crate::image::default_cache());
    stores
}

fn stores(variable: impl Fn(&str) -> Option<OsString>, account_home: Option<PathBuf>) -> BTreeSet<PathBuf> {
    let mut stores: BTreeSet<_> = IN_SYSTEM.iter().map(PathBuf::from).collect();
    let mut configs = Vec::from_iter(variable("XDG_CONFIG_HOME").map(PathBuf::from));
    for home in variable("HOME").map(PathBuf::from).into_iter().chain(account_home) {
        stores.extend(IN_HOME.iter().map(|store| home.join(store)));
        configs.push(home.join(".config"));
    }
    for config in configs {
        stores.extend(IN_CONFIG.iter().map(|store| config.join(store)));
    }
    for paths in VARIABLES.iter().filter_map(|name| variable(name)) {
        stores.extend(env::split_paths(&paths));
    }
    stores.retain(|store| store.is_absolute());
    stores
}

fn home_of(user: u32, accounts: &str) -> Option<PathBuf> {
    accounts.lines().find_map(|line| {
        let mut fields = line.split(':');
        (fields.nth(2)?.parse() == Ok(user)).then(|| fields.nth(2).map(PathBuf::from))?
    })
}

/// Where a path leads, and how.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Trail {
    /// The path with no symbolic link left in it.
    pub target: PathBuf,
    /// Every folder and link on the way. Renaming any of them would make the path lead elsewhere.
    pub steps: Vec<PathBuf>,
}

/// Follows the absolute `path` as the kernel would. `None` if it leads to nothing that we can reach.
///
/// A closed folder of our own is a `PermissionDenied` error, since a guest could open it again.
pub(crate) fn follow(path: &Path) -> io::Result<Option<Trail>> {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};

    let mut trail = Trail { target: PathBuf::new(), steps: Vec::new() };
    let mut links_left = MAX_LINKS;
    match walk(path, &mut trail, &mut links_left) {
        Ok(()) => Ok(Some(trail)),
        Err(error) if error.kind() == PermissionDenied && is_ours(&trail.target) => {
            Err(io::Error::new(PermissionDenied, format!("the folder {} is closed", trail.target.display())))
        }
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The folders in which a new entry would make `path` lead to something new: those that hold a link on its way, and the
/// one that holds its end or, if it is missing, the first part of it that is.
pub(crate) fn holders(path: &Path) -> Vec<PathBuf> {
    let mut trail = Trail { target: PathBuf::new(), steps: Vec::new() };
    if walk(path, &mut trail, &mut { MAX_LINKS }).is_ok() {
        trail.target.pop();
    }
    let links = trail.steps.iter().filter(|step| step.is_symlink());
    links.filter_map(|link| link.parent().map(PathBuf::from)).chain([trail.target]).collect()
}

/// Whether this user owns a folder that it could not search.
fn is_ours(closed: &Path) -> bool {
    let user = rustix::process::geteuid().as_raw();
    fs::metadata(closed).is_ok_and(|status| {
        let owner_may_search = status.mode() & 0o100 != 0;
        status.uid() == user && !(user == OVERFLOW_USER && owner_may_search)
    })
}

fn walk(path: &Path, trail: &mut Trail, links_left: &mut usize) -> io::Result<()> {
    for component in path.components() {
        match component {
            Component::RootDir => trail.target = "/".into(),
            Component::ParentDir => _ = trail.target.pop(),
            Component::CurDir | Component::Prefix(_) => {}
            Component::Normal(name) => {
                let step = trail.target.join(name);
                let is_link = fs::symlink_metadata(&step)?.is_symlink();
                trail.steps.push(step.clone());
                if is_link {
                    *links_left = links_left.checked_sub(1).ok_or(io::ErrorKind::NotFound)?;
                    walk(&fs::read_link(&step)?, trail, links_left)?;
                } else {
                    trail.target = step;
                }
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn stores_cover_both_homes_and_the_variables() {
        let variable = |name: &str| match name {
            "HOME" => Some("/elsewhere".into()),
            "XDG_CONFIG_HOME" => Some("/settings".into()),
            "KUBECONFIG" => Some("/a.yaml::relative:/b.yaml".into()),
            _ => None,
        };
        let accounts = "broken\nroot:x:0:0::/root:/bin/sh\nada:x:1000:7:Ada:/home/ada:/bin/sh\n";
        let stores = stores(variable, home_of(1000, accounts));
        for path in ["/elsewhere/.ssh", "/home/ada/.aws", "/home/ada/.config/gh", "/settings/gh", "/b.yaml"] {
            assert!(stores.contains(Path::new(path)), "{path}");
        }
        assert!(stores.iter().all(|store| store.is_absolute() && !store.starts_with("/root")));
    }

    #[test]
    fn a_trail_names_every_link_and_folder() {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        fs::create_dir_all(base.join("real/keys")).unwrap();
        fs::create_dir(base.join("home")).unwrap();
        symlink("../hop/keys", base.join("home/.ssh")).unwrap();
        symlink(base.join("real"), base.join("hop")).unwrap();

        let trail = follow(&base.join("home/.ssh")).unwrap().unwrap();
        assert_eq!(trail.target, base.join("real/keys"));
        for step in ["home", "home/.ssh", "hop", "real", "real/keys"] {
            assert!(trail.steps.contains(&base.join(step)), "{step}");
        }
    }

    #[test]
    fn loops_and_dead_ends_lead_nowhere() {
        let folder = tempfile::tempdir().unwrap();
        symlink("loop", folder.path().join("loop")).unwrap();
        fs::write(folder.path().join("file"), "").unwrap();
        for path in ["loop", "missing", "file/below"] {
            assert_eq!(follow(&folder.path().join(path)).unwrap(), None, "{path}");
        }
    }
}
