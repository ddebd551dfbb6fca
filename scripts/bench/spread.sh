# How soon a pool has its full redundancy again after losing a member, by the number of members.
# shellcheck shell=bash

# Each member reads and writes this much in all. It is low, so that the processor does not set the pace.
MEMBER_BYTES_PER_SECOND=10000000
# Every pool has this much on each member, as if its disks were equally full.
MEMBER_MIB=96

compare_spreads() {
    local round count
    about member_mib "$MEMBER_MIB"
    about member_megabytes_per_second $((MEMBER_BYTES_PER_SECOND / 1000000))
    for ((round = 0; round < ROUNDS; round++)); do
        for count in 6 12; do measure_spread "$count"; done
    done
}

# measure_spread MEMBERS
measure_spread() {
    # shellcheck disable=SC2034 # `record` reads it.
    local PREFIX="spread-$1-" index job=rebalance
    new_members "$1"
    for index in "${!MEMBERS[@]}"; do flaky "rig$index" "$index"; done
    create_pool --data 4 --segment-size 8M
    mount_pool
    put data "$((MEMBER_MIB * $1 * 4 / 6))M"
    unmount_pool
    find "${MEMBERS[0]}" -mindepth 1 -delete
    # Six have no room to spare, so a blank disk takes the lost one's place.
    if (($1 == 6)); then job=rebuild; else unplug 0; fi
    for index in "${!MEMBERS[@]}"; do faults "rig$index" "rate $MEMBER_BYTES_PER_SECOND"; done
    timed regain_redundancy
    record seconds "$ELAPSED"
    record read-ratio "$(pool_status ".$job | .read_bytes / (.rebuilt_bytes // .moved_bytes)")"
    for index in "${!MEMBERS[@]}"; do faults "rig$index"; done
    cmp "$WORK/expected/data" "$MNT/data"
    unmount_pool
    for index in "${!MEMBERS[@]}"; do
        if is_fronted "${MEMBERS[index]}"; then unplug "$index"; fi
        find "${MEMBERS[index]}.real" -mindepth 1 -delete
    done
}

regain_redundancy() {
    hadafs mount -o rebuild_delay=0,spare_delay=0 "${MEMBERS[1]}" "$MNT" 2>>"$LOG"
    wait_status '.can_lose == 2' 300
}
