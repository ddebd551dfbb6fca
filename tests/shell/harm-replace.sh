#!/bin/bash
# A replace leaves no hole that it does not own up to, stays done, and takes no directory that is in use.
# seconds: 30
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# Sets OLD to a member of a pool with data, and NEW to an empty directory. The pool is not mounted.
prepare() {
    ! is_mounted || unmount_pool
    new_ram_members 6 64M
    create_pool --segment-size 128K
    mount_pool
    put data 12M
    unmount_pool
    OLD=${MEMBERS[3]} NEW=${MEMBERS[0]%/*}/new
    mount --mkdir -t tmpfs -o size=64M new "$NEW.real"
    mkdir "$NEW"
}

begin_slow_replace() {
    bindfs --write-rate=400k "$NEW.real" "$NEW"
    hadafs replace "$MNT" "$OLD" "$NEW" >replace.out 2>&1 &
    wait_status '.copy.copied_bytes > 500000'
}

hole_is_healed_before_resuming() {
    local shard
    prepare
    shard=$(names 3 'shard-*' | sed -n 2p)
    cp "$OLD/$shard" intact
    printf rot | dd of="$OLD/$shard" bs=1 seek=100 conv=notrunc status=none
    unplug 4 5
    mount_pool
    begin_slow_replace
    unmount_pool
    umount "$NEW"
    mount --bind "$NEW.real" "$NEW"
    ! cmp -s intact "$NEW/$shard" || fail "the copy has no hole"

    plug 4 5
    unplug 3
    mount_pool
    plug 3
    wait_status '.copy == null and .state == "healthy"'
    cmp intact "$NEW/$shard"
}

member_is_relabelled_meanwhile() {
    local status=0
    prepare
    mount_pool -o rebuild_delay=0
    begin_slow_replace
    wait_until 10 find "$OLD" -mindepth 1 -delete
    wait $! || status=$?
    # The command may see the member while it is empty, and then goes on without it.
    ((status == 0)) || assert_contains "$(<replace.out)" "has become a new member meanwhile"
    wait_healthy
    before=$(pool_status '.members[3].path')
    remount_pool
    assert_eq "$(pool_status '.members[3].path')" "$before" "the member after a remount"
    assert_same expected "$MNT"
}

successor_is_in_use() {
    prepare
    mkdir backup backup.mnt
    cp -a "${MEMBERS[@]}" backup
    hadafs mount -o ro backup/m* backup.mnt
    mount_pool
    mount --bind "$OLD" "$NEW"
    before=$(fingerprint backup "$OLD/label")
    for successor in "$NEW" "$WORK/backup/m3"; do
        assert_exit 1 hadafs replace "$MNT" "$OLD" "$successor"
        assert_contains "$OUTPUT" "is in use"
    done
    assert_eq "$(fingerprint backup "$OLD/label")" "$before" "the fingerprint of the directories in use"
    assert_status '.state == "healthy"'
    hadafs unmount backup.mnt
}

run_cases hole_is_healed_before_resuming member_is_relabelled_meanwhile successor_is_in_use
