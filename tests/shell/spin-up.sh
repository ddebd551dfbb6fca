#!/bin/bash
# Every member takes ten seconds to spin up. They wake together, and none is left out.
# seconds: 25
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

new_members 6
for index in {0..5}; do flaky "disk$index" "$index"; done
create_pool --segment-size 4M
mount_pool
put data 16M
remount_pool

fall_asleep() {
    local index
    for index in {0..5}; do faults "disk$index" "spin_up_ms 10000" "delay_ms $1"; done
}

assert_none_left_out() {
    wait_healthy 5
    assert_status '.rebuild == null and ([.members[] | .read_errors + .write_errors] | add == 0)'
    assert_eq "$(cat disk?.injected | wc -l)" "$1" "the number of spin-ups"
}

step "an idle pool lets them sleep"
sleep 1
fall_asleep 0
sleep 2
assert_status '.state == "healthy"'
assert_eq "$(cat disk?.injected)" "" "what woke them"

read_then_write() {
    assert_same expected "$MNT"
    put after-read 5M
}
step "a read wakes them all"
assert_within 16 read_then_write
measured "a read and a write took $TOOK s"
assert_none_left_out 6

step "so does a write"
remount_pool
# A rule that differs from the last starts a new sleep.
fall_asleep 1
assert_within 16 put after-write 5M
measured "a write took $TOOK s"
assert_none_left_out 12
unmount_pool
