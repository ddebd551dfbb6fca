# Pools with very many segments or files: on real mounts, and at full size on simulated members.
# shellcheck shell=bash

SIZE_PROBE=(python3 -B "$ROOT/scripts/bench/size_probe.py")
TINY_SEGMENT_BYTES=1024
WATCHED_SECONDS=3

size_simulated() {
    HADAFS_RESULTS=$RESULTS HADAFS_ROUNDS=$ROUNDS HADAFS_SEGMENTS=$SIMULATED_SEGMENTS HADAFS_FILES=$SIMULATED_FILES \
        "$HADAFS_TESTS" --ignored --exact --nocapture testing::size::benchmark
}

# A pool of $MOUNTED_SEGMENTS and one of a tenth as many, each at 2+2 with a tmpfs for each member.
size_mounted() {
    local round
    local -A tops
    for_tiny_pools build_tiny_pool
    for_tiny_pools measure_tiny_pool
    # These take so little time that a thread's waking decides a single round.
    for ((round = 0; round < 3 * ROUNDS; round++)); do for_tiny_pools time_small_steps; done
    # These come last, since they leave a member half rebuilt.
    for ((round = 0; round < 3 * ROUNDS; round++)); do for_tiny_pools time_rebuild; done
    for_tiny_pools remove_storage
}

# for_tiny_pools FUNCTION: calls it for each pool in turn, with the pool's number of segments.
for_tiny_pools() {
    local pool
    local -A segments=([mounted-tenth]=$((MOUNTED_SEGMENTS / 10)) [mounted]=$MOUNTED_SEGMENTS)
    for pool in mounted-tenth mounted; do
        MEMBERS=("${tops[$pool]:-}"/m{0..3})
        PREFIX=size-$pool- "$1" "${segments[$pool]}"
        tops[$pool]=${MEMBERS[0]%/*}
    done
}

# A shard takes a page of its tmpfs. This leaves as much again, and room for the journal and the index.
tiny_member_size() { echo "$((MOUNTED_SEGMENTS * 8 + 1024 * 1024))k"; }

# write_segments NAME COUNT
write_segments() {
    dd if=/dev/urandom of="$MNT/$1" bs=64k iflag=count_bytes count=$(($2 * TINY_SEGMENT_BYTES)) conv=fsync status=none
}

build_tiny_pool() {
    new_ram_members 4 "$(tiny_member_size)"
    create_pool --segment-size "$TINY_SEGMENT_BYTES"
    mount_pool
    write_segments data "$1"
    assert_status ".segments >= $1"
    record count "$1"
    wait_for_rest
    unmount_pool
}

# record_from COMMAND...: records each "FIGURE VALUE" line that it prints.
record_from() {
    local lines figure value
    lines=$("$@")
    while read -r figure value; do record "$figure" "$value"; done <<<"$lines"
}

wait_for_rest() { "${SIZE_PROBE[@]}" rest "$DAEMON"; }

# beside NAME COMMAND...: records the longest waits of a user and of "status" while the command runs.
beside() {
    local probe
    rm -f "$WORK"/probe.*
    "${SIZE_PROBE[@]}" watch "$MNT" "$1" "$WORK/probe.running" >"$WORK/probe.figures" &
    probe=$!
    wait_until 60 test -e "$WORK/probe.running"
    "${@:2}"
    rm "$WORK/probe.running"
    wait "$probe"
    record_from cat "$WORK/probe.figures"
}

measure_tiny_pool() {
    local round
    for ((round = 0; round < ROUNDS; round++)); do
        timed mount_pool
        record mount "$ELAPSED"
        "${SIZE_PROBE[@]}" scatter "$MNT/data"
        kill_daemon
        umount --lazy "$MNT"
        timed mount_pool
        record crash "$ELAPSED"
        unmount_pool
    done
    measure_small_checkpoints

    mount_pool
    # The walk lets the first seconds of a mount go by.
    beside walk sleep $((2 * WATCHED_SECONDS))
    wait_for_rest
    record memory-mounted "$(daemon_mib VmRSS)"
    record_from "${SIZE_PROBE[@]}" idle "$DAEMON" "$MNT"
    "${SIZE_PROBE[@]}" scatter "$MNT/data"
    beside checkpoint cause_checkpoint
    write_segments stream $(($1 / 10))
    cat "$MNT/data" >/dev/null
    beside cleaner free_stream
    beside absence leave_and_return
    record memory "$(daemon_mib VmHWM)"
    unmount_pool
}

daemon_mib() { awk -v field="$1:" '$1 == field { print $2 / 1024 }' "/proc/$DAEMON/status"; }

# The unmount makes the checkpoint.
measure_small_checkpoints() {
    local round
    for ((round = 0; round < ROUNDS; round++)); do
        mount_pool
        touch "$WORK/before"
        fallocate --punch-hole --offset $((RANDOM * 32 % $(stat -c %s "$MNT/data"))) --length 16 "$MNT/data"
        unmount_pool
        record checkpoint "$(find "${MEMBERS[0]}" -maxdepth 1 -newer "$WORK/before" \
            \( -name 'pages-*' -o -name 'root-*' \) -printf '%s\n' | awk '{ n += $1 } END { print n / 1024 }')"
    done
}

root_names() { find "${MEMBERS[0]}" -maxdepth 1 -name 'root-*'; }
has_other_root() { [[ $(root_names) != "$1" ]]; }

# Large attributes soon fill the journal, and add nothing to the index if each replaces the last.
cause_checkpoint() {
    local before
    before=$(root_names)
    "${SIZE_PROBE[@]}" fill-journal "$MNT/data"
    wait_until 60 has_other_root "$before"
}

free_stream() {
    rm "$MNT/stream"
    sleep "$WATCHED_SECONDS"
}

leave_and_return() {
    unplug 1
    wait_state unmounted 1
    sleep 1
    plug 1
    wait_healthy 600
}

time_small_steps() {
    mount_pool
    touch "$MNT/data"
    wait_for_rest
    record_from "${SIZE_PROBE[@]}" steps "$DAEMON" "$MNT"
    unmount_pool
}

time_rebuild() {
    unplug 0
    mount_pool -o rebuild_delay=0
    wait_for_rest
    cover 0 "size=$(tiny_member_size)"
    record_from "${SIZE_PROBE[@]}" rebuild-start "$MNT"
    beside rebuild sleep "$WATCHED_SECONDS"
    unmount_pool
}
