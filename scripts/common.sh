# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the repository's root.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# shellcheck disable=SC2034 # The scripts use it.
target_dir=${CARGO_TARGET_DIR:-target}
# shellcheck disable=SC2034 # Likewise. scripts/fetch-test-tools fills it.
tools_dir=$target_dir/tmp/tools
# Debian keeps some programs outside an ordinary user's PATH.
PATH=$PATH:/usr/sbin:$HOME/.cargo/bin

fail() {
    echo "$0: $*" >&2
    exit 1
}

apt_as_root() {
    command -v apt-get >/dev/null || fail "this is not Debian or Ubuntu, so do the equivalent of: apt-get $*"
    local sudo=()
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@" >&2
}

install_packages() {
    echo "Installing $*" >&2
    apt_as_root update
    apt_as_root install --yes --no-install-recommends "$@"
}

# Takes PROGRAM:PACKAGE pairs, and installs the packages of the programs that are missing.
need() {
    local pair packages=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || packages+=("${pair##*:}")
    done
    ((${#packages[@]} == 0)) || install_packages "${packages[@]}"
}

need_rust() {
    command -v cargo >/dev/null || fail "install Rust first, with rustup: Cargo.toml names the oldest version"
    need cc:build-essential
}
