#!/bin/bash
# Errors from a member that say nothing about its data never reach the application, and cost no data.
# seconds: 25
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

work() {
    local count
    put "large-$1" 6M
    for count in {1..12}; do put "small-$1-$count" 30000; done
    rm {expected,"$MNT"}/"small-$1-1"
    assert_same expected "$MNT"
}

# survive NAME "INDEX..." RULE...: those members follow the rules while the pool is read and written.
survive() {
    local indexes
    step "$1 on members $2"
    read -ra indexes <<<"$2"
    rm -rf expected
    new_members 6
    flaky "$1" "${indexes[@]}"
    create_pool --segment-size 1M
    mount_pool
    put old 6M
    remount_pool -o rebuild_delay=1
    find "${MEMBERS[@]}" -name 'shard-*' >old-shards
    # Files are open before the faults begin, and after.
    put warm-up 1000
    head -c 2M "$MNT/old" >/dev/null

    faults "$1" "${@:3}"
    work "$1"
    [[ -s $1.injected ]] || fail "no fault was injected"
    faults "$1"
    wait_healthy
    xargs ls <old-shards >/dev/null
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub.damaged_files == 0'

    unmount_pool
    find "${MEMBERS[4]}" "${MEMBERS[5]}" -type f -delete
    mount_pool -o rebuild=manual
    assert_same expected "$MNT"
    unmount_pool
}

all="0 1 2 3 4 5"
survive interrupted "$all" "fail open,create,read,write,fsync,unlink,rename,list EINTR 3"
survive stale "$all" stale
survive no-descriptors "$all" "fail open,create,list EMFILE 7"
survive short "$all" short
# The rig discards what a failed fsync should have saved, as NFS does.
survive fsync-sometimes "0 1" "fail fsync EIO 5"
survive fsync-always "0 1" "fail fsync EIO 1"
survive read-only "0 1" "fail create,write,unlink,rename,setattr EROFS 1"
survive read-errors "0 1" "fail read EIO 2"

step "a real filesystem turns read-only under the mount"
rm -r expected
new_disk_members 6 64M errors=remount-ro
create_pool --segment-size 1M
mount_pool -o rebuild_delay=1
put old 6M
remount_pool -o rebuild_delay=1
before=$(shard_bytes 0)
echo test >"/sys/fs/ext4/$(basename "$(findmnt -no SOURCE "${MEMBERS[0]}")")/trigger_fs_error"
work on-disks
assert_status "$(member 0) | .state == \"failing\" and (.detail | test(\"read-only\"; \"i\"))"
assert_eq "$(shard_bytes 0)" "$before" "the read-only member's shard bytes"
assert_exit 3 hadafs status "$MNT"
unmount_pool

step "the daemon is short of descriptors"
rm -r expected
new_pool 6 --segment-size 1M
mount_pool
put old 64M
remount_pool
# Small reads leave their shards open, so the limit is already passed when it is set.
for block in $(seq 0 98 16383); do dd if="$MNT/old" of=/dev/null bs=4k skip="$block" count=1 iflag=direct status=none; done
assert_ge "$(find "/proc/$DAEMON/fd" -mindepth 1 | wc -l)" 110 "the open descriptors"
prlimit --pid "$DAEMON" --nofile=100:
work few-descriptors
wait_healthy
unmount_pool
