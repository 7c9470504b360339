//! The files in `/etc` that say how names resolve. The root's own were written for another network.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, openat2};

use super::mounts::type_of;

const MAX_FILE_BYTES: u64 = 64 << 10;

/// The host's resolver answers at any address. This one is not the guest's, so no app of the guest can be there.
const NAMESERVER: &str = "192.0.0.1";

/// The whole lines at the start of a file, or none. Its links are followed, but cannot lead out of `root`.
pub(super) fn read(root: &OwnedFd, path: &str) -> String {
    let within = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let open = |flags| openat2(root, path, flags | OFlags::CLOEXEC, Mode::empty(), within);
    let mut bytes = Vec::new();
    if open(OFlags::PATH).is_ok_and(|place| type_of(&place).is_ok_and(FileType::is_file))
        && let Ok(file) = open(OFlags::RDONLY | OFlags::NONBLOCK)
        && File::from(file).take(MAX_FILE_BYTES).read_to_end(&mut bytes).is_ok()
        && bytes.len() as u64 == MAX_FILE_BYTES
    {
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').unwrap_or(0));
    }
    String::from_utf8_lossy(&bytes).lines().flat_map(|line| [line, "\n"]).collect()
}

/// Programs expect `localhost` and their own host name to resolve, and container images leave that to us.
pub(super) fn hosts(theirs: &str, hostname: &str) -> String {
    format!(
        "127.0.0.1 localhost\n::1 localhost\n127.0.0.1 {hostname}\n127.0.0.1 host.sand\n::1 host.sand\n{theirs}"
    )
}

/// Keeps the search list and the options. A server may be link-local, on an interface that the guest lacks.
pub(super) fn resolv_conf(theirs: &str) -> String {
    let is_kept =
        |line: &&str| matches!(line.split_whitespace().next(), Some("search" | "domain" | "options"));
    format!("nameserver {NAMESERVER}\n{}", String::from_iter(theirs.split_inclusive('\n').filter(is_kept)))
}

/// Leaves out the sources of host names that need a daemon of the host's. `None` if there is nothing to change.
pub(super) fn nsswitch_conf(theirs: &str) -> Option<String> {
    let (hosts, others): (Vec<_>, Vec<_>) =
        theirs.split_inclusive('\n').partition(|line| line.trim_start().starts_with("hosts"));
    let sources = Vec::from_iter(hosts.iter().flat_map(|line| line.split_whitespace().skip(1)));
    // That one answers for `*.localhost`, and needs no daemon.
    let ours = if sources.contains(&"myhostname") { "files myhostname dns" } else { "files dns" };
    (sources.join(" ") != ours).then(|| format!("{}hosts: {ours}\n", others.concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_are_replaced() {
        let theirs = "# note\nnameserver fe80::1%eth0\nsearch a.test b.test\noptions ndots:2\n";
        assert_eq!(resolv_conf(theirs), "nameserver 192.0.0.1\nsearch a.test b.test\noptions ndots:2\n");
        assert_eq!(resolv_conf(""), "nameserver 192.0.0.1\n");
    }

    #[test]
    fn host_names_come_from_the_file_and_then_from_dns() {
        assert_eq!(nsswitch_conf("passwd: files\nhosts:\t files  dns\n"), None);
        for (theirs, ours) in [
            ("", "files dns"),
            ("hosts: files\n", "files dns"),
            (" hosts:dns files\n", "files dns"),
            ("hosts: mymachines resolve [!UNAVAIL=return] myhostname\n", "files myhostname dns"),
        ] {
            let changed = nsswitch_conf(&format!("{theirs}passwd: sss\n"));
            assert_eq!(changed.unwrap(), format!("passwd: sss\nhosts: {ours}\n"));
        }
    }
}
