#!/bin/bash
# Listing a member takes longer than the timeout, but makes progress. That is no failure, and holds up no writer.
# seconds: 55
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# strace can hold a call for twice the delay when several wait at once, which must stay within the timeout.
SLOWLY=(strace -f -qq -o "$WORK/trace" -e trace=getdents64 -e inject=getdents64:delay_enter=800ms)

slow_calls() { awk '/DELAYED/ { calls++ } END { print calls + 0 }' trace; }

# A listing of so many names takes at least four calls of 32 KiB, and so longer than the timeout.
new_crowded_pool() {
    new_pool 6 --segment-size 8K
    mount_pool
    put crowd 12M
    unmount_pool
    assert_ge "$(names 0 'shard-*' | wc -l)" 1500 "the number of loose shards"
}

mounting() {
    step "the pool mounts"
    new_crowded_pool
    "${SLOWLY[@]}" "$HADAFS" mount -f -o timeout=3 "${MEMBERS[@]}" "$MNT" >>"$LOG" 2>&1 &
    DAEMON=$!
    wait_until 60 is_mounted
    put file 100K
    assert_ge "$(slow_calls)" 24 "the number of slow calls"
    unmount_pool
    assert_extracts expected
}

status_and_writers() {
    local tracer round
    step "status lists the members again and again, and writes go on"
    new_crowded_pool
    mount_pool -o timeout=3
    rm -f trace
    "${SLOWLY[@]}" -p "$DAEMON" &
    tracer=$!
    wait_until 10 grep -qs '^TracerPid:.[1-9]' "/proc/$DAEMON/status"
    for ((round = 0; round < 8 || $(slow_calls) < 60 && round < 200; round++)); do
        assert_status 'all(.members[]; .state == "healthy" or .state == "slow")'
        put "file$((round % 8))" 100K
    done
    kill "$tracer"
    wait "$tracer" || true
    assert_ge "$(slow_calls)" 24 "the number of slow calls"
    assert_lacks "$(<"$LOG")" 'lost member'
    wait_healthy
    assert_survives expected 0 1
    unmount_pool
}

run_cases mounting status_and_writers
