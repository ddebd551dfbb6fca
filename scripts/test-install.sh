#!/bin/bash
# usage: scripts/test-install.sh
#
# Installs the last commit in each way (Debian package, checkout, packaged crate, git URL) and runs mount, loss and
# rebuild with each, away from the checkout. Also checks what the package ships, an x86-64 processor with no
# extensions, the README's commands and the guide's for NFS.
#
# It makes several release builds, so scripts/test.sh leaves it out. The installations exist only in its own mount namespace.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
if [[ ! ${HADAFS_SANDBOX:-} ]]; then
    require_root "to install packages"
    install_packages binutils fuse3 git jq man-db python3 systemd
    build_release
    "$ROOT/tests/rigs/in-vm" --prepare
fi
tools=$(unpack_packages fish qemu-user zsh)
export TIME_LIMIT_SECONDS=${TIME_LIMIT_SECONDS:-3600}
# shellcheck source=tests/shell/lib.sh
source "$ROOT/tests/shell/lib.sh"
# shellcheck source=tests/shell/lib/host.sh
source "$ROOT/tests/shell/lib/host.sh"

# The dependencies are built once, here.
export CARGO_TARGET_DIR=${RELEASE%/*}
git clone --quiet "$ROOT" checkout
random_file data 20M

step "the guide's commands for NFS, in an emulated machine"
mkdir vm
cp "$HADAFS" vm/hadafs
{
    cat <<'END'
set -euo pipefail
PATH=$PWD:$PATH
for i in {1..6}; do
    echo "127.0.0.1$((i - 1)) server$i" >>/etc/hosts
    mkdir -p "/run/export/srv/hadafs$i"
done
set -x
END
    guide_commands "On NFS servers"
    echo 'cp -a /usr/share/common-licenses /mnt/remote && hadafs unmount /mnt/remote'
} >vm/commands
"$RIGS/in-vm" vm "$RIGS/nfs-members" 4.2 bash commands

private_host
overlay /usr /var/cache /var/log
PATH=/usr/local/bin:/usr/bin:$PATH

# exercise PROGRAM: from fstab, loses two members, rebuilds them, and proves them by losing two others.
exercise() {
    HADAFS=$1
    new_pool 6
    echo "${MEMBERS[5]} $MNT fuse.hadafs defaults,nofail,_netdev 0 0" >/etc/fstab
    env -i /bin/mount "$MNT"
    assert_eq "$(readlink "/proc/$(pool_status .pid)/exe")" "$1" "the daemon"
    cp data "$MNT"
    umount "$MNT"
    hadafs mount "${MEMBERS[@]}" "$MNT"
    lose_members 0 1
    assert_same data "$MNT/data"
    hadafs rebuild "$MNT"
    hadafs unmount "$MNT"
    lose_members 2 3
    hadafs mount -o ro "${MEMBERS[@]}" "$MNT"
    assert_same data "$MNT/data"
    assert_status '.decoded_bytes > 0'
    hadafs unmount "$MNT"
}

step "the Debian package"
{ read -r install_package && read -r install_checkout; } < <(guide_commands Installing)
(cd checkout && bash -ec "$install_package")
assert_eq "$(dpkg --verify hadafs | sed -E '/^missing.*share.(doc|man)/d')" "" "files that differ from the package"
exercise /usr/bin/hadafs

step "what it ships"
# Some machines are set to leave man pages out when installing.
dpkg-deb --extract "$CARGO_TARGET_DIR/debian/hadafs_$(dpkg-query -W -f '${Version}_${Architecture}' hadafs).deb" shipped
for page in hadafs hadafs-{create,mount,unmount,status,rebuild,replace,scrub,extract} mount.hadafs {,u}mount.fuse.hadafs; do
    assert_contains "$(man --warnings -M shipped/usr/share/man "$page" 2>>man-warnings)" SYNOPSIS
done
assert_eq "$(<man-warnings)" "" "what man says of the pages"
# shellcheck disable=SC2016
assert_eq "$(bash -c '. /usr/share/bash-completion/completions/hadafs
    COMP_WORDS=(hadafs status --pro) COMP_CWORD=2; _hadafs hadafs --pro status; echo "${COMPREPLY[@]}"')" --prometheus
libraries=$tools/usr/lib/x86_64-linux-gnu
assert_contains "$(LD_LIBRARY_PATH=$libraries HOME=$WORK "$tools/usr/bin/fish" --no-config -c \
    'source /usr/share/fish/vendor_completions.d/hadafs.fish; complete -C "hadafs status --pro"')" --prometheus
LD_LIBRARY_PATH=$libraries "$tools/bin/zsh" -n /usr/share/zsh/vendor-completions/_hadafs
systemd-analyze verify --man=no /usr/lib/systemd/system/hadafs-scrub.{timer,service}
assert_eq "$(systemctl --root=/ is-enabled hadafs-scrub.timer)" enabled
hadafs mount -o log=package.log "${MEMBERS[@]}" "$MNT"
umount "$MNT"
assert_contains "$(<package.log)" "all is durable"

step "the packaged binary decodes on the first x86-64 processors"
new_pool 6
mount_pool
cp data "$MNT"
unmount_pool
lose_members 0 1
LD_LIBRARY_PATH=$libraries "$tools/usr/bin/qemu-x86_64" -cpu Opteron_G1 /usr/bin/hadafs extract --to emulated "${MEMBERS[@]}"
assert_same data emulated/data

dpkg --purge hadafs
leftovers=$(find /usr/{bin,sbin} /etc/systemd /var/lib -maxdepth 3 -name '*hadafs*')
assert_eq "$leftovers" "" "what purging left"

installed_by_cargo() {
    exercise /usr/local/bin/hadafs
    cargo uninstall --root /usr/local hadafs
}

step "the README's demo, and its cargo install from the checkout"
(cd checkout && env -u HADAFS scripts/demo.sh)
mount -t tmpfs mnt /mnt
for disk in /mnt/disk{1..6}; do new_disk "$disk" 64M; done
first_pool=$(readme_commands)
assert_contains "$first_pool" "$install_checkout"
(cd checkout && bash -exc "$first_pool")
/usr/local/bin/hadafs unmount /mnt/pool
installed_by_cargo

step "from the packaged crate"
(cd checkout && cargo package --locked --no-verify)
version=$(cd checkout && cargo pkgid | sed 's/.*[#@]//')
tar -xf "$CARGO_TARGET_DIR/package/hadafs-$version.crate"
cargo install --locked --root /usr/local --path "hadafs-$version"
installed_by_cargo

step "from a git URL"
# Cargo would keep its clone.
mkdir -p "${CARGO_HOME:-$HOME/.cargo}/git"
mount -t tmpfs clones "${CARGO_HOME:-$HOME/.cargo}/git"
cargo install --locked --root /usr/local --git "file://$WORK/checkout" hadafs
installed_by_cargo
echo "Every way of installing works."
