#!/bin/bash
# The daemon starts and ends without losing anything: signals, busy and dead mounts, quick remounts, hung members.
# seconds: 25
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

start() {
    hadafs mount -o "log=$LOG" "$@" "${MEMBERS[0]}" "$MNT"
    DAEMON=$(pool_status .pid)
}
new_pool 6
random_file data 5M

step "mount returns usable, and lets go of its caller"
mkdir here
# Each of these reads until the last copy of its pipe is closed.
(cd here && ulimit -Sn 256 && timeout 20 "$HADAFS" mount "${MEMBERS[@]}" "$MNT" 2>&1 7>&1 | timeout 20 cat)
cp data "$MNT/first"
DAEMON=$(pool_status .pid)
assert_eq "$(readlink "/proc/$DAEMON/cwd")" / "the daemon's directory"
assert_eq "$(cut -d' ' -f6 "/proc/$DAEMON/stat")" "$DAEMON" "the daemon's session"
assert_eq "$(awk '/open files/ { print $4 }' "/proc/$DAEMON/limits")" "$(ulimit -Hn)" "the daemon's file limit"
assert_eq "$(findmnt -no FSTYPE "$MNT")" fuse.hadafs

step "a second mount is refused"
mkdir second
assert_fails "already mounted on $MNT" hadafs mount "${MEMBERS[3]}" second
assert_fails "already mounted here" hadafs mount "${MEMBERS[3]}" "$MNT"
assert_fails "Name its mount point, $MNT" hadafs unmount "$MNT/first"

step "a busy mount stays; unmount then releases the members"
exec 3<"$MNT/first"
assert_fails "$MNT: the mount is busy" hadafs unmount "$MNT"
assert_same data "$MNT/first"
exec 3<&-
assert_exit 0 hadafs unmount "$MNT"
assert_eq "$OUTPUT" "" "what unmount says of a healthy pool"
assert_eq "$(find "/proc/$DAEMON/fd" -lname "${MEMBERS[0]%/*}/*" 2>/dev/null || true)" "" "member files still open"
assert_eq "$(hadafs status --json "${MEMBERS[0]}" | jq -c '[.pid, .journal_only_bytes]')" "[null,0]"

step "cp; umount; mount, with no pause"
start
for round in {1..10}; do
    cp data "$MNT/round$round"
    umount --internal-only "$MNT"
    hadafs mount "${MEMBERS[0]}" "$MNT"
    assert_same data "$MNT/round$round"
done
hadafs unmount "$MNT"

step "signals with files open"
for signal in TERM INT HUP; do
    start
    exec 3>"$MNT/open"
    cp data "$MNT/$signal"
    old=$DAEMON
    kill "-$signal" "$old"
    wait_until 30 has_ended "$old"
    if is_mounted; then fail "SIG$signal left the mount"; fi
    start
    exec 3>&-
    assert_same data "$MNT/$signal"
    hadafs unmount "$MNT"
done
mount_pool
kill -TERM "$DAEMON"
wait "$DAEMON" || fail "the daemon ended with status $? on SIGTERM"

step "after SIGKILL, mount and unmount each clear the dead mount"
start
dd if=data of="$MNT/synced" conv=fsync status=none
exec 3<"$MNT/synced"
kill -KILL "$DAEMON"
start
exec 3<&-
assert_same data "$MNT/synced"
assert_eq "$(grep -c " $MNT " /proc/self/mountinfo)" 1 "the number of mounts"
kill -KILL "$DAEMON"
assert_fails "daemon (is gone|ended)" hadafs status "$MNT"
hadafs unmount "$MNT"
if is_mounted; then fail "the dead mount is still there"; fi

step "somebody else's dead mount is left alone"
bindfs -f here second &
wait_until 10 is_mounted "$WORK/second"
kill -KILL $!
wait $! || true
assert_fails "$WORK/second: " hadafs mount "${MEMBERS[0]}" second
is_mounted "$WORK/second" || fail "mount removed another filesystem"
umount second

step "bind mounts, lazy unmounts and other namespaces"
start
mount --bind "$MNT" second
assert_fails "still mounted on $MNT" hadafs unmount second
assert_same data "$MNT/first"
exec 3<"$MNT/first"
umount --lazy --internal-only "$MNT"
assert_fails "still in use.*kill $DAEMON" hadafs mount "${MEMBERS[0]}" "$MNT"
mount -t tmpfs successor "$MNT"
kill -TERM "$DAEMON"
wait_until 30 has_ended "$DAEMON"
exec 3<&-
umount "$MNT"
start
unshare --mount sh -c 'touch pinned; exec sleep 600' &
wait_until 10 test -e pinned
cp data "$MNT/pinned"
hadafs unmount "$MNT"
start
assert_same data "$MNT/pinned"
kill $!

step "unmount reports a last commit that failed"
exec 3>"$MNT/doomed"
for index in 0 1 2; do mv "${MEMBERS[index]}" "away$index"; done
cat data >&3 2>/dev/null || true
exec 3>&-
assert_exit 1 hadafs unmount "$MNT"
assert_contains "$OUTPUT" "could not be saved"
if is_mounted; then fail "the failed pool is still mounted"; fi

step "status answers and unmount returns while a member hangs"
new_members 6
mkdir backing
bindfs -f backing "${MEMBERS[5]}" &
bindfs=$!
trap 'kill -CONT "$bindfs"' EXIT
wait_until 10 is_mounted "${MEMBERS[5]}"
create_pool
start -o timeout=2
kill -STOP "$bindfs"
cp data "$MNT/hung"
sync "$MNT/hung"
for path in "$MNT" "${MEMBERS[5]}"; do
    assert_exit 3 timeout 10 "$HADAFS" status "$path"
    grep -qE "^(unresponsive|slow) .* ${MEMBERS[5]}\$" <<<"$OUTPUT" || fail "the hung member is not named: $OUTPUT"
done
assert_exit 0 timeout 30 "$HADAFS" unmount "$MNT"
assert_contains "$OUTPUT" degraded
assert_exit 0 timeout 30 "$HADAFS" mount -o timeout=2 "${MEMBERS[@]}" "$MNT"
assert_same data "$MNT/hung"
kill -CONT "$bindfs"
hadafs unmount "$MNT"

step "and while all of them hang"
MEMBERS=("${MEMBERS[5]}"/all{0..3})
create_pool
start -o timeout=4
kill -STOP "$bindfs"
assert_fails "Too few members answer|^failed" timeout 10 "$HADAFS" status "$MNT"
timeout 30 "$HADAFS" unmount "$MNT" || (($? == 1))
if is_mounted; then fail "the hung pool is still mounted"; fi
