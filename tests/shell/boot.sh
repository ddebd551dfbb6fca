#!/bin/bash
# An fstab entry works through mount and umount, with and without the package's helpers, whatever is late.
# seconds: 12
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/shell/lib/host.sh
source "$(dirname "$0")/lib/host.sh"
private_host
private_dev
install_binary

boot() { env -i /bin/mount "$@"; }
# fstab [MORE OPTIONS]
fstab() { echo "${MEMBERS[0]// /\\040} $MNT fuse.hadafs defaults,nofail,_netdev${1:+,$1} 0 0" >/etc/fstab; }
mount_count() { grep -c " $MNT " /proc/self/mountinfo; }
# A member's disk is a bind mount here, since each has to come and go.
plug() { for index; do mount --bind "disk$index" "${MEMBERS[index]}"; done; }
unplug() { for index; do umount "${MEMBERS[index]}"; done; }

python3 -uc '
import socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
while True:
    print(log.recv(65536).decode())' >syslog.log &
wait_until 10 test -S /dev/log

new_members 6
MEMBERS[0]+=" a,b"
mkdir "${MEMBERS[0]}" disk{0..5}
plug {0..5}
create_pool
random_file data 8M

step "through mount.fuse3, with an empty environment"
fstab
boot "$MNT"
cp data "$MNT"
assert_eq "$(findmnt -no FSTYPE,SOURCE "$MNT")" "fuse.hadafs ${MEMBERS[0]}"
boot -a
assert_eq "$(mount_count)" 1 "the mounts after mount -a"
env -i /bin/umount "$MNT"
boot -a
assert_same data "$MNT/data"
hadafs unmount "$MNT"
wait_until 10 grep -qE "^<30>hadafs\[[0-9]+\]: mounted pool .* on $MNT: healthy$" syslog.log
hadafs mount "${MEMBERS[3]}" "$MNT"
boot -a
assert_eq "$(mount_count)" 1 "the mounts after hadafs mount and mount -a"
hadafs unmount "$MNT"

step "the real cause of a failure reaches stderr and the log"
fstab timeuot=5
assert_fails "Did you mean 'timeout'" boot "$MNT"
unplug 1 2 3
fstab wait=0.5
assert_fails "${MEMBERS[2]}" boot "$MNT"
wait_until 10 grep -q "^<27>.*${MEMBERS[2]}" syslog.log

step "mount waits for enough members, and the rest join later"
fstab
boot "$MNT" 2>waiting &
wait_until 20 grep -q waiting waiting
plug 1
wait $!
assert_contains "$(<waiting)" degraded
cp data "$MNT/while-degraded"
sync "$MNT/while-degraded"
assert_eq "$(find "${MEMBERS[2]}" "${MEMBERS[3]}" -mindepth 1)" "" "what was written beneath absent disks"
plug 2 3
wait_healthy
hadafs unmount "$MNT"

step "the member that fstab names is absent"
unplug 0
boot "$MNT" 2>warning
assert_contains "$(<warning)" "${MEMBERS[0]} is unmounted"
assert_same data "$MNT/while-degraded"
plug 0
wait_healthy
hadafs unmount "$MNT"

step "its root is damaged"
for root in "${MEMBERS[0]}"/root-*; do echo damage | dd of="$root" bs=1 seek=20 conv=notrunc status=none; done
assert_fails "no intact root in ${MEMBERS[0]}" hadafs mount "${MEMBERS[0]}" "$MNT"
boot "$MNT"
wait_healthy
hadafs unmount "$MNT"

step "with the helpers: the usual options, and a log file that can be rotated"
install_helpers
fstab "allow_other,noatime,noexec,x-systemd.mount-timeout=60,rebuild=manual,log=$WORK/pool.log"
boot "$MNT"
assert_eq "$(findmnt -no VFS-OPTIONS "$MNT")" rw,noexec,noatime
as_user 4001 cmp data "$MNT/data"
assert_fails "Unmount it first" boot -o remount,ro "$MNT"
mv pool.log rotated.log
exec 3<"$MNT/data"
assert_fails busy umount "$MNT"
umount --lazy "$MNT"
cmp data - <&3
exec 3<&-
wait_until 20 grep -qs "all is durable" pool.log
boot -o ro "$MNT"
assert_fails "read-only" touch "$MNT/new"
umount "$MNT"

step "umount waits until all is durable, however the pool was mounted"
for way in fstab type command; do
    rm -rf /run/mount/utab pool.log
    case $way in
    fstab) boot "$MNT" ;;
    type) boot -t hadafs -o "log=$WORK/pool.log" "${MEMBERS[1]}" "$MNT" ;;
    command) hadafs mount -o log=pool.log "${MEMBERS[1]}" "$MNT" ;;
    esac
    cp data "$MNT/$way"
    DAEMON=$(pool_status .pid)
    env -i /bin/umount "$MNT"
    kill -KILL "$DAEMON" 2>/dev/null || true
    assert_contains "$(<pool.log)" "all is durable"
    hadafs mount "${MEMBERS[1]}" "$MNT"
    assert_same data "$MNT/$way"
    hadafs unmount "$MNT"
done

step "umount in another namespace leaves the pool be"
boot "$MNT"
unshare --mount umount "$MNT"
assert_same data "$MNT/data"

step "the monthly scrub's command"
read -ra scrub < <(sed -n 's|^ExecStart=/usr/bin/||p' "$ROOT/packaging/hadafs-scrub.service")
assert_exit 0 "${scrub[@]}"
assert_status '.scrub.finished_unix_seconds > 0'
umount --lazy "${MEMBERS[4]}"
assert_exit 3 "${scrub[@]}"
kill -KILL "$(pool_status .pid)"
umount "$MNT"
if is_mounted; then fail "umount left a dead mount"; fi
assert_exit 0 "${scrub[@]}"
