#!/bin/bash
# copy_file_range gives the answers that ext4 gives, inside the daemon, and is durable when it should be.
# seconds: 5
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

checks() { python3 -B "$ROOT/tests/shell/posix-copy.py" "$@"; }

# prepare MEMBER_SIZE [-o OPTIONS]
prepare() {
    new_ram_members 6 "$1"
    create_pool
    mount_pool "${@:2}"
}

same_as_ext4() {
    local options
    new_disk ext4 64M
    checks "$WORK/ext4"
    for options in nowriteback_cache writeback_cache; do
        step "$options"
        prepare 32M -o "allow_other,suid,$options"
        checks "$MNT"
        unmount_pool
    done
}

the_data_stays_in_the_daemon() {
    local before cost
    prepare 32M
    put source 24M
    remount_pool
    before=$(daemon_io rchar)
    cp "$MNT/source" "$MNT/copy"
    # It reads the source from the members. Writes from the kernel would be as much again.
    cost=$(ratio "$(daemon_io rchar) - $before" $((24 * MIB)))
    measured "cp makes the daemon read $cost bytes per byte"
    assert_le "$cost" 1.2 "the bytes read per byte"
    cp expected/source expected/copy
    assert_can_spare 0 1
    unmount_pool
}

a_synced_copy_outlasts_a_crash() {
    local size
    prepare 32M
    for size in 5000 $((17 * MIB + 1)); do
        put source "$size"
        put copy 0
        { checks --synced "$MNT/source" "$MNT/copy" "$DAEMON" && wait "$DAEMON"; } 2>>copier.log || (($? == 137))
        mount_pool
        cmp expected/source "$MNT/copy" || fail "a crash lost a synced copy of $size bytes"
    done
    unmount_pool
}

a_full_pool_gives_a_short_count_and_then_the_error() {
    local results copied
    prepare 8M
    put source $(($(pool_status .space.free_bytes) * 2 / 3))
    results=$(checks --until-full "$MNT/source" "$MNT/copy")
    assert_eq "$(tail -n 1 <<<"$results")" ENOSPC "the last result"
    copied=$(awk '{ n += $1 } END { print n }' <<<"$results")
    assert_ge "$copied" "$MIB" "what was copied"
    head -c "$copied" expected/source >expected/copy
    assert_same expected "$MNT"
    remount_pool
    assert_same expected "$MNT"
    unmount_pool
}

run_cases same_as_ext4 the_data_stays_in_the_daemon a_synced_copy_outlasts_a_crash \
    a_full_pool_gives_a_short_count_and_then_the_error
