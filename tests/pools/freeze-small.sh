#!/bin/bash
# usage: HADAFS=BINARY tests/pools/freeze-small.sh NAME
#
# Writes pools into tests/pools/NAME/small that are small enough for the simulator to crash thousands of times.
# Each archive has the members, and beside them the tree "expected".
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/../shell/lib.sh"

out=$ROOT/tests/pools/${1:?name the directory to write, such as v1}/small
mkdir "$out"

# write NAME LINES
write() {
    seq -f "$1 %g" "$2" >"/mnt/expected/$1"
    dd if="/mnt/expected/$1" of="$MNT/$1" bs=1M conv=fsync status=none
}

# freeze NAME MEMBERS ENDING
freeze() {
    local index
    # A pool remembers its members' paths and mount points. The simulator has a disk for each.
    mount -t tmpfs frozen /mnt
    mkdir /mnt/expected
    MEMBERS=()
    for ((index = 0; index < $2; index++)); do
        mount --mkdir -t tmpfs disk "/mnt/disk$index"
        MEMBERS+=("/mnt/disk$index/member")
    done
    create_pool --segment-size 16K
    mount_pool -o noatime
    write first 3000
    write deleted 1500
    write short 20
    remount_pool -o noatime
    write second 2000
    rm "$MNT/deleted" /mnt/expected/deleted
    write last 30
    "$3"
    if [[ $3 == kill_daemon ]]; then
        umount --lazy "$MNT"
        find_journal
        assert_ge "${#HOLDERS[@]}" 3 "the number of members with a journal"
    fi
    tar -C /mnt --sort=name --numeric-owner -cJf "$out/$1.tar.xz" .
    umount --recursive /mnt
}

freeze 4+2 6 unmount_pool
freeze 4+2-journal 6 kill_daemon
freeze 2+2-journal 4 kill_daemon
