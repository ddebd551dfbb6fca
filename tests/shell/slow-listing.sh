#!/bin/bash
# Listing a member takes longer than the timeout, but makes progress. That is no failure, and holds up no writer.
# seconds: 35
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# A listing takes at least two calls, and so longer than the timeout.
SLOWLY=(strace -f -qq -o "$WORK/trace" -e trace=getdents64 -e inject=getdents64:delay_enter=2s)

mounting() {
    step "the pool mounts"
    new_pool 6
    "${SLOWLY[@]}" "$HADAFS" mount -f -o timeout=3 "${MEMBERS[@]}" "$MNT" >>"$LOG" 2>&1 &
    DAEMON=$!
    wait_until 60 is_mounted
    put file 1M
    assert_ge "$(grep -c DELAYED trace)" 12 "the number of slow calls"
    unmount_pool
    assert_extracts expected
}

status_and_writers() {
    local tracer round
    step "status lists the members again and again, and writes go on"
    new_pool 6
    mount_pool -o timeout=3
    rm -f trace
    "${SLOWLY[@]}" -p "$DAEMON" &
    tracer=$!
    wait_until 10 grep -qs '^TracerPid:.[1-9]' "/proc/$DAEMON/status"
    for round in {1..8}; do
        assert_status 'all(.members[]; .state == "healthy" or .state == "slow")'
        put "file$round" 5M
    done
    kill "$tracer"
    wait "$tracer" || true
    assert_ge "$(grep -c DELAYED trace)" 12 "the number of slow calls"
    assert_lacks "$(<"$LOG")" 'lost member'
    wait_healthy
    assert_survives expected 0 1
    unmount_pool
}

run_cases mounting status_and_writers
