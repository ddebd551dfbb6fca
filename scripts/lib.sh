# Shared by the scripts: where things are, what the machine must offer, and installing the rest.
# shellcheck shell=bash

ROOT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
CACHE=${HADAFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/hadafs}
TARGET=$(realpath -m "${CARGO_TARGET_DIR:-$ROOT/target}")
RELEASE=$TARGET/release
export FLAKY_DISK=$TARGET/debug/examples/flaky-disk
# The release that wrote format version 1.
VERSION_1_COMMIT=63f9bd8fd98695f43c5976c9832fbf6f879040e7
export HADAFS_V1=$CACHE/hadafs-$VERSION_1_COMMIT
PATH=$CACHE/tools/bin:$PATH:/usr/sbin:/sbin

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# require_root REASON
require_root() {
    ((EUID == 0)) || die "must run as root, $1. Try: sudo -E env PATH=\"\$PATH\" $0"
}

require_fuse() {
    [[ -c /dev/fuse ]] ||
        die "FUSE cannot be used: there is no /dev/fuse. Run 'modprobe fuse'; a container needs '--device /dev/fuse'."
    { : <>/dev/fuse; } 2>/dev/null ||
        die "FUSE cannot be used: $(id -un) may not open /dev/fuse. Run as root; a container needs '--device /dev/fuse'."
    ((EUID != 0)) || unshare --mount true 2>/dev/null ||
        die "FUSE cannot be used: root may not mount here. A container needs '--cap-add SYS_ADMIN'."
}

# install_packages PACKAGE...: installs the Debian packages that are missing, and upgrades none.
install_packages() {
    local package missing=() sudo=()
    command -v dpkg-query >/dev/null || die "this script needs Debian or a derivative, to install: $*"
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || sudo=(sudo)
    echo "Installing ${missing[*]}"
    "${sudo[@]}" apt-get -qq update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "${missing[@]}" >/dev/null
}

# install_crate NAME VERSION: builds a program into the cache, whose bin directory is on PATH.
install_crate() {
    grep -qs "^\"$1 $2 " "$CACHE/tools/.crates.toml" && return
    echo "Building $1 $2"
    # These programs wait on the filesystem, so optimising them further only delays the first run.
    CARGO_PROFILE_RELEASE_OPT_LEVEL=1 cargo install --quiet --locked --root "$CACHE/tools" --version "$2" "$1"
}

# unpack_packages PACKAGE...: prints the path of a cached tree holding the packages and the dependencies
# that the host lacks. Nothing is installed, so the host gains no service and loses no conflicting package.
unpack_packages() (
    set -euo pipefail
    tree=$CACHE/packages-$(cksum <<<"$*" | cut -d' ' -f1)
    mkdir -p "$CACHE"
    exec 9>"$tree.lock"
    flock 9
    if [[ ! -d $tree ]]; then
        echo "Unpacking $*" >&2
        apt-get -qq update >&2
        rm -rf "$tree.new"
        mkdir -p "$tree.new"/{debs,usr/{bin,sbin,lib}}
        cd "$tree.new"
        ln -s usr/{bin,sbin,lib} .
        needed=$(apt-get -s --no-install-recommends install "$@" | awk '/^Inst/ {print $2}')
        printf '%s\n' "$@" "$needed" | sort -u | (cd debs && xargs apt-get -qq -o APT::Sandbox::User=root download) >&2
        for deb in debs/*.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink; done
        rm -r debs
        mv -T "$tree.new" "$tree"
    fi
    echo "$tree"
)

# Builds the release binary and sets HADAFS, unless that already names one.
build_release() {
    command -v cargo >/dev/null || die "cargo is not on PATH. Install Rust from https://rustup.rs."
    if [[ ! ${HADAFS:-} ]]; then cargo build --release --locked --manifest-path "$ROOT/Cargo.toml"; fi
    HADAFS=$(realpath "${HADAFS:-$RELEASE/hadafs}")
    export HADAFS
}

# The profile that "cargo test" uses is fast enough for this rig, and spares a second build of its dependencies.
build_flaky_disk() {
    cargo build --locked --manifest-path "$ROOT/Cargo.toml" --example flaky-disk
}

# Builds $HADAFS_V1 from this repository's history, unless the cache has it.
build_version_1() (
    set -euo pipefail
    mkdir -p "$CACHE"
    exec 9>"$HADAFS_V1.lock"
    flock 9
    [[ ! -x $HADAFS_V1 ]] || exit 0
    git -C "$ROOT" cat-file -e "$VERSION_1_COMMIT^{commit}" ||
        die "the upgrade test builds commit $VERSION_1_COMMIT, which is not here. It needs a git clone with full history: try 'git fetch --unshallow'."
    echo "Building the release of format version 1"
    tree=$(mktemp -d "$CACHE/build.XXXXXX")
    trap 'rm -rf "$tree"' EXIT
    git -C "$ROOT" archive "$VERSION_1_COMMIT" | tar -x -C "$tree"
    # It only ever sees small pools, so optimising it would only delay the first run.
    CARGO_PROFILE_DEV_OPT_LEVEL=0 cargo build --quiet --locked --bin hadafs \
        --manifest-path "$tree/Cargo.toml" --target-dir "$tree/target"
    mv "$tree/target/debug/hadafs" "$HADAFS_V1"
)

# Prints the directory of Debian's Python standard library, which serves as a real source tree.
python_library() {
    local modules=(/usr/lib/python3.*/os.py)
    dirname "${modules[-1]}"
}
