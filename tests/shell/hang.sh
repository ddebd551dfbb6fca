#!/bin/bash
# A member stops answering, or takes a second over every call. Nobody waits for it longer than the timeout.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

TIMEOUT=6
# For the work itself, on a busy machine.
SLACK=4

daemon_figure() { awk -v field="$1:" '$1 == field { print $2 }' "/proc/$DAEMON/status"; }

keep_writing() {
    local count
    for count in {1..20}; do put "synced-$count" 100000; done
    dd if=/dev/zero of="$MNT/stream" bs=1M count=400 conv=fsync status=none
    rm "$MNT/stream"
}

# endure TITLE SICKEN CURE: the two commands act on member 1.
endure() {
    step "$1: reads"
    mount_pool -o "timeout=$TIMEOUT,cache=64M"
    put data 40M
    remount_pool -o "timeout=$TIMEOUT,cache=64M"
    evict "${MEMBERS[0]%/*}"
    $2
    assert_within $((TIMEOUT - 2)) assert_same expected "$MNT"
    local figures="reads took $TOOK s"
    assert_status '.decoded_bytes > 0'

    step "$1: status"
    assert_within 2 assert_exit 3 hadafs status "$MNT"
    figures+=", status $TOOK s"
    assert_status "$(member 1).state | . == \"slow\" or . == \"unresponsive\""
    assert_status '[.members[] | select(.state == "healthy")] | length == 5'

    step "$1: writes"
    assert_within "$TIMEOUT" put first 100000
    assert_within $((TIMEOUT + SLACK)) keep_writing
    figures+=", writes $TOOK s"
    assert_le "$(daemon_figure Threads)" 150 "the number of threads"
    assert_le "$(daemon_figure VmHWM)" $((256 * KIB)) "the peak memory in KiB"
    figures+=" ($(daemon_figure Threads) threads, $(($(daemon_figure VmHWM) / KIB)) MiB)"

    step "$1: it recovers and catches up"
    $3
    wait_healthy

    step "$1: unmount"
    $2
    put last 2M
    assert_within $((TIMEOUT + SLACK)) assert_exit 0 hadafs unmount "$MNT"
    measured "$1, timeout $TIMEOUT s: $figures, unmount $TOOK s"
    $3
    wait "$DAEMON"

    step "$1: mount"
    $2
    assert_within $((TIMEOUT + SLACK)) mount_pool -o "timeout=$TIMEOUT"
    assert_same expected "$MNT"
    $3
    wait_healthy
    assert_survives expected 0 2
    unmount_pool
}

new_members 6
hangable 1
create_pool --segment-size 4M
endure "a hung member" "hang 1" "resume 1"

slow_down() { faults slow "delay_ms 1000"; }
rm -r expected
new_members 6
flaky slow 1
create_pool --segment-size 4M
endure "a second a call" slow_down "faults slow"
