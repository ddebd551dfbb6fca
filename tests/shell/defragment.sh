#!/bin/bash
# "hadafs defragment" changes nothing that a user can see, and loses nothing whatever happens meanwhile.
# seconds: 15
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

scatter() { python3 "$RIGS/scatter.py" "$@"; }

# prepare [MEMBER_SIZE [SEGMENT_SIZE]]: mounts an empty 4+2 pool.
prepare() {
    ! is_mounted || unmount_pool
    new_ram_members 6 "${1:-32M}"
    create_pool --segment-size "${2:-128K}"
    mount_pool -o timeout=2
    mkdir expected
}

# put_scattered NAME SIZE: like put, in random pieces of 16 KiB.
put_scattered() {
    random_file "expected/$1" "$2"
    scatter shuffle 16 "expected/$1" "$MNT/$1"
}

# defragment STATUS PATH...: requires that exit status. Sets SUMMARY to the JSON, and MOVED to the bytes that it moved.
defragment() {
    local status=0
    SUMMARY=$(hadafs defragment --json "${@:2}" 2>>progress.log) || status=$?
    assert_eq "$status" "$1" "the exit status"
    MOVED=$(jq .moved_bytes <<<"$SUMMARY")
}

assert_summary() { [[ $(jq "$1" <<<"$SUMMARY") == true ]] || fail "not true: $1"$'\n'"$SUMMARY"; }

# Starts the command on the whole pool, sets COMMAND to its pid, and freezes the daemon once it has written 2 MiB.
freeze_in_the_middle() {
    local written goal=$(($(daemon_io wchar) + 2 * MIB)) deadline=$((SECONDS + 30))
    "$HADAFS" defragment "$MNT" >command.out 2>&1 &
    COMMAND=$!
    # Without a sleep or a child process, in which the work could end.
    while { read -r _ && read -r _ written; } <"/proc/$DAEMON/io" && ((written < goal)); do
        ((SECONDS <= deadline)) || fail "nothing was moved: $(<command.out)"
    done
    kill -STOP "$DAEMON"
}

describe() {
    (cd "$MNT" && find . -type f -printf '%p %i %n %m %U %G %s %b %A@ %T@ %C@\n' -o -printf '%p %i %T@ %C@\n' | sort)
    getfattr --absolute-names -hRd "$MNT"
    xfs_io -r -c 'seek -a -r 0' "$MNT/sparse"
}

nothing_visible_changes() {
    local before
    prepare
    mkdir -p {expected,"$MNT"}/deep/er
    put_scattered file 2M
    put_scattered deep/er/file 1M
    put empty 0
    random_file expected/sparse 2M
    fallocate --punch-hole --offset 160K --length 16K expected/sparse
    fallocate --punch-hole --offset 1M --length 512K expected/sparse
    truncate -s 3M expected/sparse
    scatter shuffle 16 {expected,"$MNT"}/sparse
    ln expected/file expected/link
    ln "$MNT/file" "$MNT/link"
    setfattr -n user.colour -v green "$MNT/file"
    chown 1001:2001 "$MNT/file"
    chmod 6755 "$MNT/file"
    touch -d '2001-02-03 04:05:06.789' "$MNT/file"
    before=$(describe)
    assert_contains "$before" $'HOLE\t1048576'

    step "one file, and then the rest"
    defragment 0 "$MNT/file"
    assert_summary ". == {checked_files: 1, checked_bytes: (2 * $MIB), moved_bytes: (2 * $MIB), unreadable_files: []}"
    defragment 0 "$MNT"
    assert_summary ".checked_files == 4 and .checked_bytes == 6 * $MIB"
    assert_eq "$MOVED" $((3 * MIB - 528 * KIB)) "what was moved of the other files"

    step "a second run moves nothing"
    assert_exit 0 hadafs defragment "$MNT"
    assert_eq "$OUTPUT" "Checked 4 files (6.00 MiB), and moved nothing."
    remount_pool
    assert_eq "$(describe)" "$before" "the attributes"
    assert_same expected "$MNT"
    assert_can_spare 0 1
}

under_a_writer() {
    local writer total=0 deadline=$((SECONDS + 60))
    prepare
    put_scattered file 2M
    until [[ -e enough ]]; do scatter overwrite 2000 {expected,"$MNT"}/file; done &
    writer=$!
    # Only what the writer scatters can be moved a second time.
    while ((total < 16 * MIB)) && is_running "$writer"; do
        ((SECONDS <= deadline)) || fail "only $total bytes were moved"
        defragment 0 "$MNT/file"
        total=$((total + MOVED))
    done
    touch enough
    wait "$writer"
    assert_can_spare 2 5
}

the_daemon_is_killed() {
    prepare
    put_scattered file 24M
    freeze_in_the_middle
    kill_daemon
    ! wait "$COMMAND" || fail "it said: $(<command.out)"
    mount_pool
    assert_can_spare 0 4

    step "the next run does the rest"
    plug 0 4
    remount_pool
    wait_healthy
    defragment 0 "$MNT"
    assert_ge "$MOVED" 1 "what was left to move"
    assert_can_spare 1 2
}

a_member_is_unplugged() {
    prepare
    put_scattered file 24M
    freeze_in_the_middle
    kill -STOP "$COMMAND"
    unplug 3
    kill -CONT "$DAEMON"
    wait_status '.state == "degraded"'
    kill -CONT "$COMMAND"
    ! wait "$COMMAND" || fail "it said: $(<command.out)"
    assert_contains "$(<command.out)" "members are away"

    step "it does not start while the member is away"
    remount_pool
    assert_fails "members are away" hadafs defragment "$MNT"
    assert_status '.moved_while_degraded_bytes == 0'
    plug 3
    wait_healthy
    assert_can_spare 0 1
}

little_room_and_none() {
    local size
    prepare 8M
    size=$(($(pool_status .space.free_bytes) * 3 / 4 / MIB * MIB))
    put_scattered large "$size"
    assert_status ".space.free_bytes < $size / 2"
    defragment 0 "$MNT/large"
    assert_ge "$MOVED" $((size / 2)) "what was moved of a file larger than the free space"
    defragment 0 "$MNT/large"
    assert_eq "$MOVED" 0 "what a second run moved"

    step "a full pool"
    put_scattered small 1M
    assert_fails "no space left" dd if=/dev/zero of="$MNT/filler" bs=16K
    assert_fails "needs .* of free space, and the pool has" hadafs defragment "$MNT/small"
    rm "$MNT/filler"
    defragment 0 "$MNT/small"
    assert_can_spare 4 5
}

an_unreadable_file() {
    local shard
    prepare
    put_scattered rotten 1M
    unmount_pool
    while read -r shard; do
        random_file "$shard" "$(stat -c %s "$shard")"
    done < <(find "${MEMBERS[@]:0:3}" -name 'shard-*')
    mount_pool
    put_scattered sound 1M
    defragment 4 "$MNT"
    assert_summary ".unreadable_files == [\"$MNT/rotten\"] and .checked_files == 2 and .moved_bytes >= $MIB"
    assert_exit 4 hadafs defragment "$MNT"
    assert_contains "$OUTPUT" "  $MNT/rotten"
    assert_lacks "$OUTPUT" sound
    defragment 0 "$MNT/sound"
    assert_eq "$MOVED" 0 "what was left to move of the sound file"
    remount_pool
    assert_same {expected,"$MNT"}/sound
    assert_fails "input/output" cp "$MNT/rotten" copy
}

odd_paths() {
    local before
    prepare
    put_scattered file 1M
    mkdir "$MNT/odd"
    mkfifo "$MNT/odd/fifo"
    ln -s ../file "$MNT/odd/symlink"
    ln -s nowhere "$MNT/odd/dangling"
    ln -s "$WORK/expected/file" "$MNT/odd/outside"

    step "a read-only mount"
    remount_pool -o ro
    before=$(fingerprint "${MEMBERS[@]}")
    assert_fails "read-only" hadafs defragment "$MNT"
    assert_eq "$(fingerprint "${MEMBERS[@]}")" "$before" "the members' fingerprint"
    remount_pool

    step "one bad path, and nothing is done"
    assert_fails "missing.*no such file" hadafs defragment "$MNT/file" "$MNT/missing"
    assert_fails "no such file" hadafs defragment "$MNT/odd/dangling"
    assert_fails "not in a mounted hadafs pool" hadafs defragment "$MNT/file" expected/file
    assert_fails "not in a mounted hadafs pool" hadafs defragment "$MNT/odd/outside"

    step "a FIFO is not opened, and a symlink is followed only if it is named"
    defragment 0 "$MNT/odd/fifo" "$MNT/odd"
    assert_summary '.checked_files == 0 and .moved_bytes == 0'
    defragment 0 "$MNT/odd/symlink"
    assert_summary ".checked_files == 1 and .moved_bytes == $MIB"
    assert_same {expected,"$MNT"}/file
}

run_cases nothing_visible_changes under_a_writer the_daemon_is_killed a_member_is_unplugged little_room_and_none \
    an_unreadable_file odd_paths
unmount_pool
