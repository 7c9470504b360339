//! Names the rule that forbids a sandbox on this host.

use std::fs;

use rustix::io::Errno;

/// How far the set-up had come. The same error number means different things at each stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Making the namespaces.
    Create,
    /// The first uses of the capabilities that a new user namespace gives.
    UseCapabilities,
    /// Mounting the sandbox's own `/proc`.
    MountProc,
    Other,
}

const NAMESPACE_KINDS: [&str; 6] = ["user", "mnt", "net", "pid", "ipc", "uts"];

/// The host's settings that bear on namespaces.
#[derive(Debug, Default)]
pub(super) struct Host {
    /// Ubuntu's `kernel.apparmor_restrict_unprivileged_userns` is 1.
    apparmor_restricts: bool,
    /// Debian's `kernel.unprivileged_userns_clone` is 0.
    clone_disabled: bool,
    /// A kind of namespace whose `user.max_*_namespaces` is 0.
    disabled_kind: Option<&'static str>,
    /// This thread runs under a seccomp filter.
    filtered: bool,
}

impl Host {
    pub fn read() -> Self {
        let is = |name: &str, value| {
            fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|text| text.trim() == value)
        };
        let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
        Self {
            apparmor_restricts: is("kernel/apparmor_restrict_unprivileged_userns", "1"),
            clone_disabled: is("kernel/unprivileged_userns_clone", "0"),
            disabled_kind: NAMESPACE_KINDS
                .into_iter()
                .find(|kind| is(&format!("user/max_{kind}_namespaces"), "0")),
            filtered: status.lines().any(|line| line.split_whitespace().eq(["Seccomp:", "2"])),
        }
    }
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub cause: String,
    pub remedy: String,
}

/// The rule behind `errno`, if it is a refusal that we know.
pub(super) fn explain(stage: Stage, errno: Errno, host: &Host) -> Option<Refusal> {
    let refusal = |cause: &str, remedy: &str| Some(Refusal { cause: cause.into(), remedy: remedy.into() });
    let denied = matches!(errno, Errno::PERM | Errno::ACCESS);
    match stage {
        Stage::Other => None,
        Stage::Create if errno == Errno::NOSPC => match host.disabled_kind {
            Some(kind) => refusal(
                &format!("{kind} namespaces are turned off: user.max_{kind}_namespaces is 0"),
                &format!(
                    "Run `sudo sysctl -w user.max_{kind}_namespaces=16384`, and keep it in /etc/sysctl.d."
                ),
            ),
            None => refusal(
                "the limit on the number or nesting of namespaces is reached",
                "Delete sandboxes, or raise user.max_user_namespaces and the other user.max_*_namespaces.",
            ),
        },
        Stage::Create if errno == Errno::INVAL => refusal(
            "the kernel lacks a kind of namespace",
            "Use a kernel with CONFIG_USER_NS, CONFIG_NET_NS, CONFIG_PID_NS, CONFIG_IPC_NS and CONFIG_UTS_NS.",
        ),
        Stage::Create if errno == Errno::PERM && host.clone_disabled => refusal(
            "only root may make user namespaces: kernel.unprivileged_userns_clone is 0",
            "Run `sudo sysctl -w kernel.unprivileged_userns_clone=1`, and keep it in /etc/sysctl.d.",
        ),
        // Before AppArmor, whose setting a container on an Ubuntu host sees too.
        Stage::Create if matches!(errno, Errno::PERM | Errno::NOSYS) && host.filtered => refusal(
            "a seccomp filter, such as a container's default profile, forbids user namespaces",
            "Allow clone with namespace flags, the mount calls and pivot_root in the profile. Docker: \
             `--security-opt seccomp=unconfined`. Kubernetes: `seccompProfile: {type: Unconfined}`. \
             systemd: `RestrictNamespaces=no`.",
        ),
        Stage::Create | Stage::UseCapabilities if denied && host.apparmor_restricts => refusal(
            "AppArmor restricts user namespaces: kernel.apparmor_restrict_unprivileged_userns is 1",
            "Put `abi <abi/4.0>, profile ringway /PATH/TO/ringway flags=(unconfined) { userns, }` in \
             /etc/apparmor.d/ringway and run `sudo apparmor_parser -r /etc/apparmor.d/ringway`. Or, for \
             every program, run `sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0`.",
        ),
        Stage::Create if denied => refusal(
            "user namespaces are forbidden here, by a chroot or a security module",
            "Run outside the chroot, or allow user namespaces in the SELinux or AppArmor policy.",
        ),
        Stage::UseCapabilities if denied => refusal(
            "a security policy, such as a container's, forbids setting up a user namespace",
            "Allow mounts in the AppArmor, SELinux or seccomp policy (Docker: `--security-opt \
             apparmor=unconfined --security-opt seccomp=unconfined`). As root, keep CAP_SETFCAP.",
        ),
        Stage::MountProc if errno == Errno::PERM => refusal(
            "parts of /proc are masked, as in a container, so the kernel refuses the sandbox a /proc of its own",
            "Unmask /proc. Docker: `--security-opt systempaths=unconfined`. Podman: `--security-opt \
             unmask=ALL`. Kubernetes: `procMount: Unmasked`. systemd: `ProtectKernelTunables=no`.",
        ),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rule_is_named_with_its_cure() {
        let ubuntu = || Host { apparmor_restricts: true, ..Host::default() };
        let debian = Host { clone_disabled: true, ..Host::default() };
        let no_network = Host { disabled_kind: Some("net"), ..Host::default() };
        for (stage, errno, host, cause, remedy) in [
            (Stage::UseCapabilities, Errno::PERM, ubuntu(), "AppArmor", "userns,"),
            (Stage::UseCapabilities, Errno::ACCESS, ubuntu(), "AppArmor", "unprivileged_userns=0"),
            (Stage::Create, Errno::ACCESS, ubuntu(), "AppArmor", "apparmor_parser"),
            (
                Stage::Create,
                Errno::PERM,
                Host { filtered: true, ..ubuntu() },
                "seccomp",
                "seccomp=unconfined",
            ),
            (Stage::Create, Errno::PERM, debian, "unprivileged_userns_clone is 0", "userns_clone=1"),
            (Stage::Create, Errno::NOSPC, no_network, "max_net_namespaces is 0", "max_net_namespaces="),
            (Stage::Create, Errno::NOSPC, Host::default(), "limit", "Delete sandboxes"),
            (Stage::Create, Errno::INVAL, Host::default(), "kernel lacks", "CONFIG_USER_NS"),
            (Stage::Create, Errno::PERM, Host::default(), "chroot", "SELinux"),
            (Stage::UseCapabilities, Errno::ACCESS, Host::default(), "policy", "apparmor=unconfined"),
            (Stage::MountProc, Errno::PERM, ubuntu(), "masked", "systempaths=unconfined"),
        ] {
            let refusal = explain(stage, errno, &host).unwrap();
            assert!(
                refusal.cause.contains(cause) && refusal.remedy.contains(remedy),
                "{host:?}: {refusal:?}"
            );
        }
    }

    #[test]
    fn other_failures_are_not_blamed_on_a_rule() {
        let strict =
            Host { apparmor_restricts: true, clone_disabled: true, disabled_kind: None, filtered: true };
        assert!(explain(Stage::Create, Errno::NOMEM, &strict).is_none());
        assert!(explain(Stage::Other, Errno::ACCESS, &strict).is_none());
    }
}
