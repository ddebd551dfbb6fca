#!/bin/bash
# usage: nfs.sh [4.2|3]
# Six members on real NFS, in an emulated machine: dd and diff, loss, a hang and its return, and what a
# rebuild reads on the wire.
# seconds: 90
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

version=${1:-4.2}
if [[ ${2:-} != inside ]]; then
    cp "$HADAFS" hadafs
    IN_VM_MEMORY=2G IN_VM_CPUS=1 "$RIGS/in-vm" "$WORK" "$RIGS/nfs-members" "$version" \
        env HADAFS="$WORK/hadafs" HADAFS_TEST_DIR=/dev/shm bash "$0" "$version" inside
    exit
fi

# The bytes that the servers have sent, headers and all.
received_bytes() {
    awk '/^device/ { nfs = / fstype nfs/ } nfs && /^\t *[A-Z_]+: [0-9]/ { n += $6 } END { printf "%.0f", n }' \
        /proc/self/mountstats
}

# These spare the emulator from running jq over and over.
rebuild_ends_healthy() { hadafs rebuild "$MNT" >/dev/null 2>&1; }
is_degraded() { hadafs status "$MNT" >/dev/null; (($? == 3)); }

MEMBERS=(/run/nfs/{0..5}/member)
step "dd and diff on NFS $version"
create_pool
mount_pool -o timeout=10
put large 32M
put small 5000
remount_pool -o rebuild=manual
assert_same expected "$MNT"

step "a member is deleted, and rebuilt from cold"
unmount_pool
rm -r /run/nfs/1/member
evict /run/nfs/?/member
mount_pool -o rebuild=manual,timeout=10
before=$(received_bytes)
rebuild_pool
cost=$(ratio "$(received_bytes) - $before" "$(shard_bytes 1)")
measured "NFS $version: a rebuild read $cost bytes per byte on the wire"
assert_ge "$cost" 2.45 "the bytes received per byte rebuilt"
assert_le "$cost" 2.6 "the bytes received per byte rebuilt"

step "a server hangs, and returns"
# Nothing can end while it has unwritten data for a hung server.
trap 'nfs-resume 2' EXIT
nfs-hang 2
assert_same expected "$MNT"
put during-hang 4M
assert_exit 3 hadafs status "$MNT"
grep -qE "^(slow|unresponsive) .* ${MEMBERS[2]}" <<<"$OUTPUT" || fail "the hung member is not named: $OUTPUT"
nfs-resume 2
trap - EXIT
wait_until 120 rebuild_ends_healthy

step "a member is deleted behind the client's back, under the mount"
rm -r /run/export/3/member
put after-loss 4M
wait_until 90 is_degraded
wait_until 60 rebuild_ends_healthy

step "a member is deleted through the client, with its files open"
assert_same expected "$MNT"
lose_members 4
wait_until 90 is_degraded
wait_until 60 rebuild_ends_healthy

step "the four members that were rebuilt or caught up are needed"
assert_survives expected 0 5
unmount_pool
