#!/bin/bash
# The ways that a mount ends: umount with no pause before the next mount, SIGTERM with files open, SIGKILL.
# seconds: 10
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

new_pool 6 --segment-size 4M
mkdir expected

step "cp; umount; mount"
hadafs mount "${MEMBERS[@]}" "$MNT"
for size in 1 5000 300000 3000000 40000000 1 5000 40000000; do
    name=$size-$RANDOM
    random_file "expected/$name" "$size"
    cp "expected/$name" "$MNT"
    umount --internal-only "$MNT"
    hadafs mount "${MEMBERS[@]}" "$MNT"
    assert_same expected "$MNT"
done
assert_status '.state == "healthy"'
hadafs unmount "$MNT"

step "SIGTERM with files open"
mount_pool
random_file expected/closed 10M
cp expected/closed "$MNT"
exec 3>"$MNT/open" 4<"$MNT/closed"
echo unfinished >&3
kill -TERM "$DAEMON"
wait_until 20 has_ended "$DAEMON"
wait "$DAEMON"
! is_mounted || fail "the mount point was left behind"
mount_pool
exec 3>&- 4<&-
rm "$MNT/open"
assert_same expected "$MNT"

step "SIGKILL, then mount"
put synced 3M
random_file expected/left-for-the-timer 100000
cp expected/left-for-the-timer "$MNT"
sleep 3
kill_daemon
assert_fails 'not connected' ls "$MNT"
mount_pool
assert_eq "$(grep -cF " $MNT " /proc/self/mounts)" 1 "the number of mounts"
assert_same expected "$MNT"
wait_healthy
assert_survives expected 0 1
unmount_pool
