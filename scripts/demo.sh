#!/bin/bash
# Builds hadafs and shows it on six temporary directories: writes with dd, deletes two, diffs, waits for them to
# come back, then deletes one more and shows how little its rebuild reads. Leaves nothing behind.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

require_fuse
install_packages fuse3 gcc jq libc6-dev
build_release

top=$(mktemp -d "${TMPDIR:-/var/tmp}/hadafs-demo.XXXXXX")
cd "$top"
finish() {
    if grep -qF " $PWD/mnt " /proc/self/mountinfo; then "$HADAFS" unmount mnt || fusermount3 -uz mnt; fi
    rm -rf --one-file-system "$top"
}
trap finish EXIT

hadafs() { "$HADAFS" "$@"; }
say() { printf '\n# %s\n' "$*"; }
run() {
    echo "\$ $*"
    "$@"
}

# "status" exits with 3 while the pool is degraded.
show_status() { run hadafs status mnt || (($? == 3)); }
figure() { { hadafs status --json mnt || (($? == 3)); } | jq -r "$1"; }

wait_for_rebuild() {
    local deadline=$((SECONDS + 120))
    until [[ $(figure .state) == healthy ]]; do
        ((SECONDS < deadline)) || die "the rebuild has not finished after two minutes"
        sleep 0.5
    done
}

remount() {
    run hadafs unmount mnt
    run hadafs mount d1 d2 d3 d4 d5 d6 mnt
}

say "Six directories in $top: four hold data and two parity."
run mkdir d1 d2 d3 d4 d5 d6 mnt
run hadafs create d1 d2 d3 d4 d5 d6
run hadafs mount d1 d2 d3 d4 d5 d6 mnt
run dd if=/dev/urandom of=original bs=1M count=256 iflag=fullblock status=none
run dd if=original of=mnt/copy bs=1M conv=fsync
run du -sh d1 d2 d3 d4 d5 d6

say "Remount, so that no cache can answer, and delete two of them."
remount
run rm -rf d2 d5
run diff -s original mnt/copy
show_status

say "They come back with no command."
wait_for_rebuild
run du -sh d1 d2 d3 d4 d5 d6

say "One lost directory is the usual case, and the cheap one."
remount
run rm -rf d3
wait_for_rebuild
show_status
run diff -s original mnt/copy

summary=$(figure '.rebuild | def mib: . / 1048576 | round;
    "Rebuilding \(.rebuilt_bytes | mib) MiB read \(.read_bytes | mib) MiB. Reed-Solomon would have read "
    + "\(.reed_solomon_bytes | mib) MiB: \(100 - 100 * .read_bytes / .reed_solomon_bytes | round)% saved."')
say "$summary"
