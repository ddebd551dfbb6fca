#!/bin/bash
# Files that are written at once are stored apart, scattered ones read back right, and idle threads end.
# seconds: 12
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

scatter() { python3 "$RIGS/scatter.py" "$@"; }

stored_bytes() {
    find "${MEMBERS[@]}" -ignore_readdir_race -name 'shard-*' -printf '%s\n' |
        awk '{ n += $1 } END { printf "%.0f", n }'
}
stores_at_most() { (($(stored_bytes) <= $1)); }

eight_files_at_once() {
    local size=$((48 * MIB)) name before cost stored freed rewritten
    local coded=$((size * 3 / 2))
    new_ram_members 6 256M
    create_pool --segment-size 16M
    mount_pool
    mkdir expected
    for name in {1..8}; do random_file "expected/$name" "$size"; done
    scatter interleave "$MNT" expected/*
    kill_daemon
    mount_pool

    step "reading one reads little of the others"
    before=$(daemon_io rchar)
    cmp expected/4 "$MNT/4"
    cost=$(ratio "$(daemon_io rchar) - $before" "$size")
    assert_ge "$cost" 0.9 "the bytes read per byte"
    assert_le "$cost" 1.2 "the bytes read per byte"

    step "deleting it frees its space, and moves little of the others"
    stored=$(stored_bytes)
    before=$(daemon_io wchar)
    rm expected/4 "$MNT/4"
    wait_until 30 stores_at_most $((stored - coded * 85 / 100))
    freed=$(ratio "$stored - $(stored_bytes)" "$coded")
    rewritten=$(ratio "$(daemon_io wchar) - $before" "$coded")
    assert_le "$rewritten" 0.15 "what was rewritten, over what was deleted"
    measured "one of 8 files written at once: read at $cost per byte; deleting frees $freed, rewrites $rewritten"

    assert_can_spare 0 3
    unmount_pool
}

random_writes() {
    local piece_kib
    new_ram_members 6 64M
    create_pool --segment-size 4M
    mount_pool
    mkdir expected
    for piece_kib in 16 256; do
        random_file "expected/$piece_kib" $((16 * MIB + 1001))
        scatter shuffle "$piece_kib" "expected/$piece_kib" "$MNT/$piece_kib"
    done
    put overwritten 16M
    scatter overwrite 2000 expected/overwritten "$MNT/overwritten"
    remount_pool
    assert_same expected "$MNT"
    assert_status '.state == "healthy" and .decoded_bytes == 0'
    assert_can_spare 1 2
    unmount_pool
}

threads() { awk '$1 == "Threads:" { print $2 }' "/proc/$DAEMON/status"; }

# rests_at_most COUNT: that many threads or fewer, and no change in half a second.
rests_at_most() {
    local before
    before=$(threads)
    sleep 0.5
    ((before <= $1 && before == $(threads)))
}

threads_of_a_wide_pool() {
    local name pid pids=() count peak=0
    new_ram_members 64 32M
    create_pool --data 4 --segment-size 256K
    mount_pool
    for name in {1..8}; do put "old-$name" 4M; done
    remount_pool
    for name in {1..8}; do
        cmp "expected/old-$name" "$MNT/old-$name" &
        pids+=($!)
        put "new-$name" 4M &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do
        wait "$pid"
        count=$(threads)
        peak=$((count > peak ? count : peak))
    done
    wait_until 30 rests_at_most 110
    measured "64 members: $peak threads in a burst, and $(threads) at rest"

    step "it starts them again when it needs them"
    put last 4M
    assert_same expected "$MNT"
    assert_status '.state == "healthy"'
    unmount_pool
}

six_readers_of_a_degraded_pool() {
    local name pid pids=() before read_per_byte
    ! is_mounted || unmount_pool
    new_pool 6 --segment-size 32M
    mount_pool
    for name in {1..6}; do put "$name" 32M; done
    unmount_pool
    lose_members 0 1
    evict "${MEMBERS[@]:2}"
    mount_pool -o rebuild=manual
    before=$(daemon_io read_bytes)
    for name in {1..6}; do
        cmp "expected/$name" "$MNT/$name" &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do wait "$pid"; done
    read_per_byte=$(ratio "$(daemon_io read_bytes) - $before" $((6 * 32 * MIB)))
    measured "six readers with two members gone: $read_per_byte bytes read per byte"
    assert_ge "$read_per_byte" 1
    assert_le "$read_per_byte" 2
    unmount_pool
}

run_cases eight_files_at_once random_writes six_readers_of_a_degraded_pool threads_of_a_wide_pool
