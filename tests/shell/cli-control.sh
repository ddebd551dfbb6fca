#!/bin/bash
# An ordinary user can mount, and only that user and root can command the daemon, from any network namespace.
# seconds: 8
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/shell/lib/host.sh
source "$(dirname "$0")/lib/host.sh"
private_host
private_dev
install_binary
mount -t tmpfs tmp /tmp
: >/etc/fuse.conf
OWNER=4001
STRANGER=4002
for uid in $OWNER $STRANGER; do echo "user$uid:x:$uid:$uid::/:/bin/sh" >>/etc/passwd; done

# talk UID SOCKET PYTHON_BYTES: sends them, and prints all that the daemon says.
talk() {
    as_user "$1" /usr/bin/python3 -c '
import contextlib, socket, sys
peer = socket.socket(socket.AF_UNIX)
peer.connect(sys.argv[1])
with contextlib.suppress(BrokenPipeError, ConnectionResetError):
    peer.sendall(eval(sys.argv[2]))
with contextlib.suppress(ConnectionResetError):
    while said := peer.recv(65536):
        sys.stdout.buffer.write(said)' "$2" "$3"
}

step "an ordinary user mounts through fusermount3, with an empty environment"
new_members 6
random_file data 3M
assert_fails "${MEMBERS[0]}.*(denied|not permitted)" as_user $OWNER "$HADAFS" create "${MEMBERS[@]}"
chown -R $OWNER:$OWNER "${MEMBERS[0]%/*}"
as_user $OWNER "$HADAFS" create "${MEMBERS[@]}" >/dev/null
assert_fails "$MNT: cannot mount.*mount point of their own" as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
chown $OWNER "$MNT"
assert_fails user_allow_other as_user $OWNER "$HADAFS" mount -o allow_other "${MEMBERS[0]}" "$MNT"
as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
as_user $OWNER cp data "$MNT"
DAEMON=$(pool_status .pid)
lose_members 2
as_user $OWNER "$HADAFS" rebuild "$MNT" >/dev/null

step "the owner and root find the daemon, from other namespaces too"
for path in "$MNT" "${MEMBERS[1]}"; do
    assert_eq "$(as_user $OWNER "$HADAFS" status --json "$path" | jq .pid)" "$DAEMON"
    assert_eq "$(unshare --net --pid --fork env -i "$HADAFS" status --json "$path" | jq .pid)" "$DAEMON"
done

step "others are refused, even if the socket's mode lets them in"
for command in status scrub rebuild unmount; do
    assert_fails "as that user or as root|as the user who mounted" as_user $STRANGER "$HADAFS" "$command" "$MNT"
done
socket=$(echo /tmp/hadafs-*)
assert_eq "$(stat -c %a "$socket")" 600 "the socket's mode"
chmod 666 "$socket"
assert_eq "$(talk $STRANGER "$socket" "b'\"status\"\n'" | jq -r 'keys[]')" error "what a stranger hears"
assert_eq "$(talk $OWNER "$socket" "b'\"status\"\n'" | jq -r 'keys[]' | xargs)" "hello report" "what the owner hears"

step "requests and connections are bounded"
assert_contains "$(talk $OWNER "$socket" "b'nonsense\n'")" "bad request"
assert_contains "$(talk $OWNER "$socket" "b' ' * 10_000_000")" "too long"
threads=$(python3 -c '
import glob, socket, sys
peers = [socket.socket(socket.AF_UNIX) for _ in range(200)]
for peer in peers:
    peer.connect(sys.argv[1])
    peer.recv(1)
print(sum(open(name).read() == "control-client\n" for name in glob.glob(f"/proc/{sys.argv[2]}/task/*/comm")))' \
    "$socket" "$DAEMON")
assert_ge "$threads" 1 "threads for 200 connections"
assert_le "$threads" 32 "threads for 200 connections"
wait_until 10 hadafs status "$MNT" >/dev/null

step "a stranger's socket is not believed, and a deleted one comes back"
as_user $STRANGER /usr/bin/python3 -c '
import contextlib, socket, sys
listener = socket.socket(socket.AF_UNIX)
listener.bind(sys.argv[1])
listener.listen()
print(flush=True)
while True:
    peer, _ = listener.accept()
    with contextlib.suppress(BrokenPipeError):
        peer.send(b"{\"error\": \"from the stranger\"}\n")' "${socket%-*}-0" >listening &
wait_until 10 test -s listening
# Even a file that seems to be the owner's must not do.
chown $OWNER "${socket%-*}-0"
rm "$socket"
assert_eq "$(pool_status .pid)" "$DAEMON" "the daemon that answers"

step "the user unmounts: busy, alive, dead and by signal"
{ as_user $OWNER sh -c "cd '$MNT' && echo \$\$ && exec sleep 600" >sitter || true; } &
wait_until 10 test -s sitter
assert_fails "the mount is busy" as_user $OWNER "$HADAFS" unmount "$MNT"
kill "$(<sitter)"
wait $!
as_user $OWNER "$HADAFS" unmount "$MNT"
as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
kill -KILL "$(pool_status .pid)"
as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
as_user $OWNER cmp data "$MNT/data"
DAEMON=$(pool_status .pid)
kill -TERM "$DAEMON"
wait_until 30 has_ended "$DAEMON"
if is_mounted; then fail "SIGTERM left the user's mount"; fi

step "the user mounts from fstab"
echo "${MEMBERS[0]} $MNT fuse.hadafs noauto,user 0 0" >/etc/fstab
for _ in without_helpers with_helpers; do
    as_user $OWNER /bin/mount "$MNT"
    as_user $OWNER cmp data "$MNT/data"
    as_user $OWNER /bin/umount "$MNT"
    if is_mounted; then fail "umount left the user's mount"; fi
    install_helpers
done

step "root mounts from fstab in the user's name"
echo "${MEMBERS[0]} $MNT fuse.hadafs setuid=user$OWNER 0 0" >/etc/fstab
env -i /bin/mount "$MNT"
as_user $OWNER cmp data "$MNT/data"
assert_eq "$(stat -c %u "/proc/$(pool_status .pid)")" $OWNER "the daemon's user"
hadafs unmount "$MNT"

step "unmount learns the outcome although the daemon ended long before the kernel let go"
mkdir slow
printf '%s\n' '#!/bin/sh' '/usr/bin/fusermount3 "$@" && /bin/sleep 3' >slow/fusermount3
chmod 755 slow/fusermount3
as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
assert_within 60 as_user $OWNER PATH="$WORK/slow" "$HADAFS" unmount "$MNT"
assert_ge "$TOOK" 3 "the seconds that unmounting took"

step "no access to FUSE is explained"
chmod 600 /dev/fuse
assert_fails "access to /dev/fuse" as_user $OWNER "$HADAFS" mount "${MEMBERS[0]}" "$MNT"
rm /dev/fuse
assert_fails "modprobe fuse" hadafs mount "${MEMBERS[0]}" "$MNT"
