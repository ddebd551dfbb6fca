#!/bin/bash
# A scrub and a replace go on by themselves after an unmount and after a kill, and the same command joins them.
# seconds: 150
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# Slowed as below, each job would take well over a minute, and so outlasts the wait for a checkpoint.
SEGMENTS=2000

# Members 0 to 5 are the pool, and NEW is empty. "faults NAME" slows the listed ones.
# prepare NAME INDEX...
prepare() {
    new_members 7
    local all=("${MEMBERS[@]}")
    NEW=${all[6]}
    MEMBERS=("${all[@]:0:6}")
    create_pool --segment-size 16K
    mount_pool
    put data $((SEGMENTS * 16))K
    unmount_pool
    MEMBERS=("${all[@]}")
    flaky "$@"
    MEMBERS=("${all[@]:0:6}")
}

newest_root() { find "${MEMBERS[0]}" -maxdepth 1 -name 'root-*' -printf '%T@ %f\n' | sort -n | tail -n 1; }
root_is_not() { [[ $(newest_root) != "$1" ]]; }

# advance DONE TOTAL: waits for another twentieth of the work, and sets REACHED. Both are jq filters.
advance() {
    local from
    wait_status "$2 > 0"
    from=$(pool_status "$1")
    wait_status "$1 >= $from + $2 / 20"
    REACHED=$(pool_status "$1")
}

# assert_resumed DONE TOTAL: a new mount shows the earlier work at once, but for the last few items.
assert_resumed() { assert_status "$1 >= $REACHED - $2 / 40 and $1 < $2"; }

# Kills the daemon once it has written a checkpoint that nothing but the job gave it a reason for.
kill_after_checkpoint() {
    wait_until 90 root_is_not "$(newest_root)"
    kill_daemon
    umount "$MNT"
}

assert_read_only_mount_writes_nothing() {
    local before
    before=$(fingerprint "${MEMBERS[@]}" "$NEW")
    mount_pool -o ro
    assert_status '.copy == null and .scrub.running != true'
    unmount_pool
    assert_eq "$(fingerprint "${MEMBERS[@]}" "$NEW")" "$before" "the fingerprint after a read-only mount"
}

# join NAME ARGUMENTS...: runs the command twice at once. When one has been refused, which shows that the other has
# joined the job, it ends the faults.
join() {
    local commands=() command statuses=0
    : >joined
    for command in 0 1; do
        hadafs "${@:2}" >>joined 2>&1 &
        commands+=($!)
    done
    wait_until 60 grep -qE "a scrub is already running|another member is being replaced" joined
    faults "$1"
    for command in "${commands[@]}"; do wait "$command" || statuses=$((statuses * 10 + $?)); done
    assert_eq "$statuses" 1 "the list of statuses other than 0"
}

scrub() {
    local counts=(.scrub.checked_bytes .scrub.total_bytes) command whole
    prepare disks {0..5}
    mount_pool
    assert_exit 0 hadafs scrub "$MNT"
    whole=$(pool_status .scrub.checked_bytes)
    unmount_pool
    printf 'damage' | dd of="$(find "${MEMBERS[2]}" -name "$(names 2 'shard-*' | sed -n 1p)")" conv=notrunc status=none

    step "a scrub is unmounted"
    mount_pool
    faults disks "delay_ms 20"
    hadafs scrub "$MNT" >first 2>&1 &
    command=$!
    wait_status .scrub.running
    advance "${counts[@]}"
    unmount_pool
    if wait "$command"; then fail "the interrupted command succeeded"; fi
    assert_contains "$(<first)" "unmounted"
    faults disks
    assert_read_only_mount_writes_nothing

    step "it goes on unasked, and is killed"
    faults disks "delay_ms 20"
    mount_pool
    assert_resumed "${counts[@]}"
    advance "${counts[@]}"
    kill_after_checkpoint

    step "it goes on again, and the command joins it"
    mount_pool
    assert_resumed "${counts[@]}"
    assert_status '.scrub.running and .scrub.healed_files == 1'
    REACHED=$(pool_status .scrub.checked_bytes)
    join disks scrub "$MNT"
    assert_contains "$(<joined)" "1 member file damaged, 1 healed"
    assert_status ".scrub.running == false and (.scrub.checked_bytes / $whole | . >= 1 and . < 1.01)"
    measured "the last mount found $(ratio "$REACHED" "$whole") of a scrub done, and read $(ratio "$(daemon_io rchar)" "$whole")"
    assert_le "$(daemon_io rchar)" $((whole - REACHED + whole / 20)) "what the last mount read"
    remount_pool
    assert_status '.scrub.running == false and .scrub.healed_files == 1'
    unmount_pool
}

# The successor's shards, oldest first, each with what would change if it were written again.
copies() { find "$NEW.real" -name 'shard-*' -printf '%f %i %T@\n' | sort; }

replace() {
    local counts=(.copy.copied_bytes .copy.total_bytes) old command repeated
    prepare successor 6
    old=${MEMBERS[3]}

    step "a replace is unmounted"
    mount_pool -o rebuild=manual
    faults successor "delay_ms 3"
    hadafs replace "$MNT" "$old" "$NEW" >first 2>&1 &
    command=$!
    advance "${counts[@]}"
    unmount_pool
    if wait "$command"; then fail "the interrupted command succeeded"; fi
    assert_contains "$(<first)" "unmounted"
    assert_read_only_mount_writes_nothing
    copies >unmounted

    step "it goes on unasked, while files are written, and is killed"
    mount_pool -o rebuild=manual
    assert_resumed "${counts[@]}"
    put during 300K
    advance "${counts[@]}"
    kill_after_checkpoint
    copies >killed

    step "the successor loses a file, and the command joins it"
    find "$NEW.real" -name "$(awk 'NR == 1 { print $1 }' killed)" -delete
    mount_pool -o rebuild=manual
    assert_resumed "${counts[@]}"
    join successor replace "$MNT" "$old" "$NEW"
    assert_contains "$(<joined)" "Replaced $old with $NEW"
    MEMBERS[3]=$NEW
    assert_status ".state == \"healthy\" and .copy == null and .rebuild == null and $(member 3).missing_bytes == 0"
    repeated=$(sort -u unmounted killed | comm -23 - <(copies) | wc -l)
    measured "of $(wc -l <killed) shards copied before the kill, $repeated were copied twice"
    assert_le "$repeated" $((SEGMENTS / 40)) "the number of shards that were copied twice"
    assert_ge "$(wc -l <killed)" $((SEGMENTS / 10)) "the number of shards that were copied before the kill"
    rm -r "$old"
    assert_survives expected 0 1
    unmount_pool
}

successor_is_gone() {
    local before
    step "a replace whose successor has gone is given up"
    SEGMENTS=400 prepare gone 6
    mount_pool
    faults gone "delay_ms 10"
    hadafs replace "$MNT" "${MEMBERS[3]}" "$NEW" >/dev/null 2>&1 &
    wait_status '.copy.copied_bytes > 0'
    unmount_pool
    mount -t tmpfs blank "$NEW"
    mount_pool
    wait_status '.copy == null and .state == "healthy"'
    assert_contains "$(<"$LOG")" "gave up moving a member to $NEW"
    assert_eq "$(ls -A "$NEW")" "" "what is now at the successor's path"

    step "and the pool is then idle"
    remount_pool -o noatime
    assert_status '.copy == null'
    before=$(fingerprint "${MEMBERS[@]}")
    assert_same expected "$MNT"
    unmount_pool
    assert_eq "$(fingerprint "${MEMBERS[@]}")" "$before" "the fingerprint of an idle pool"
}

run_cases scrub replace successor_is_gone
