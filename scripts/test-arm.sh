#!/bin/bash
# usage: scripts/test-arm.sh
#
# Builds the erasure code for 64-bit ARM, lints it, and runs its tests under qemu-user. That checks the
# results of the NEON kernel, and says nothing of its speed.
#
# Settings: TIME_LIMIT_SECONDS (for each run of cargo, 600).
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
cd "$ROOT"

ARM=aarch64-unknown-linux-gnu

has_arm_library() {
    compgen -G "$(rustc --print sysroot)/lib/rustlib/$ARM/lib/libstd-*.rlib" >/dev/null
}

# Prints the path of a cached tree that holds Debian's Rust, with its standard library for ARM too. The
# packages are only unpacked, and apt keeps its ARM lists apart, so the machine's own Rust and apt are unchanged.
unpack_debian_rust() (
    set -euo pipefail
    tree=$(unpack_packages rustc-web cargo-web rust-web-clippy libstd-rust-web-dev) || exit
    exec 9>"$tree.lock"
    flock 9
    if [[ ! -d $tree/usr/lib/rustlib/$ARM ]]; then
        echo "Unpacking libstd-rust-web-dev for arm64" >&2
        work=$(mktemp -d "$CACHE/arm.XXXXXX")
        trap 'rm -rf "$work"' EXIT
        cd "$work"
        mkdir -p lists/partial
        apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
            -o "Dir::State::Lists=$work/lists" -o Dir::State::status=/dev/null -o "Dir::Cache=$work")
        "${apt[@]}" update >&2
        "${apt[@]}" download libstd-rust-web-dev >&2
        dpkg-deb --extract ./*.deb .
        mv -T "usr/lib/rustlib/$ARM" "$tree/usr/lib/rustlib/$ARM"
    fi
    echo "$tree"
)

limited() {
    local status=0
    timeout --kill-after=10 "${TIME_LIMIT_SECONDS:-600}" "$@" || status=$?
    ((status != 124)) || die "ran out of time: $*"
    return "$status"
}

command -v cargo >/dev/null || die "cargo is not on PATH. Install Rust from https://rustup.rs."
install_packages gcc libc6-dev gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user

if ! has_arm_library && ! { timeout 60 rustup target add "$ARM" 2>/dev/null && has_arm_library; }; then
    echo "'rustup target add $ARM' did not work, so this uses Debian's Rust."
    rust=$(unpack_debian_rust)
    export PATH=$rust/usr/bin:$PATH
    LD_LIBRARY_PATH=$rust/usr/lib:$rust/usr/lib/$(gcc -print-multiarch)${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    export LD_LIBRARY_PATH
fi
rustc --version

# A directory of its own, since a second compiler would make cargo build the host's dependencies again.
export CARGO_TARGET_DIR=$TARGET/arm
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
# The Cortex-A53 has nothing newer than ARMv8.0, so an instruction that some ARM servers lack fails here.
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -cpu cortex-a53 -L /usr/aarch64-linux-gnu"

# Cargo builds the filesystem and all its dependencies before any test in tests/, which takes minutes. So the
# code gets a package of its own, with the project's sources, lints and locked versions.
package=$CARGO_TARGET_DIR/package
mkdir -p "$package"
cp Cargo.lock "$package"
ln -sfn "$ROOT"/{src,tests,benches} "$package"
cat >"$package/Cargo.toml" <<END
[workspace]

[package]
$(grep -E '^(name|version|edition|rust-version) = ' Cargo.toml | head -n 4)
autobins = false

[dependencies]
$(grep -E '^(fastrand|libc|serde|serde_json|thiserror) = ' Cargo.toml)

$(sed -n '/^\[lints\./,/^$/p' Cargo.toml)

[profile.dev]
opt-level = 1
debug = false
incremental = false
END
cd "$package"

limited cargo clippy --quiet --target "$ARM" --lib --test code --bench code -- -D warnings
tests=(cargo test --quiet --target "$ARM" --lib --test code)
limited "${tests[@]}" --no-run
kernels=$(limited "${tests[@]}" -- --nocapture the_best_kernel_is_the_last_available | grep -o 'kernels under test.*')
echo "$kernels"
[[ $kernels == *Neon* ]] || die "the NEON kernel is not among those tested"
# The tests that solve every set of losses are about the planner, and take two minutes under emulation.
limited "${tests[@]}" -- --skip losses::every_ --skip losses::any_wanted_rows
