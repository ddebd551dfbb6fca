#!/bin/bash
# What add, remove and reshape promise beforehand, refuse, move and read, and that any member then finds the pool.
# seconds: 35
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# prepare COUNT SIZE DATA [CREATE OPTIONS]: mounts a new pool that holds that much data, in segments of $SEGMENT.
prepare() {
    ! is_mounted || unmount_pool
    new_ram_members "$1" "$2"
    create_pool --segment-size "${SEGMENT:-128K}" "${@:4}"
    mount_pool
    put data "$3"
    remount_pool
}

is_empty() { [[ ! $(ls -A "$1") ]]; }

# assert_near ACTUAL EXPECTED PERCENT WHAT
assert_near() {
    assert_ge "$(ratio "$1 * 100" "$2")" $((100 - $3)) "$4, $1, as a percentage of $2,"
    assert_le "$(ratio "$1 * 100" "$2")" $((100 + $3)) "$4, $1, as a percentage of $2,"
}

# Covers the pool's members, and the directories beside them.
all_files() { fingerprint "${MEMBERS[0]%/*}"; }

# assert_forecast JOB COMMAND...: the dry run writes nothing, and the command then does as it said.
assert_forecast() {
    local job=$1 before forecast
    shift
    remount_pool
    before=$(all_files)
    assert_exit 0 hadafs "$@" --dry-run
    assert_contains "$OUTPUT" "Nothing was changed"
    forecast=$(hadafs "$@" --dry-run --json | jq -c .forecast)
    assert_eq "$(all_files)" "$before" "the fingerprint after a dry run"

    hadafs "$@" --json >outcome.json
    assert_eq "$(jq -c '[(.members | length), .data_shards, .parity_shards, .segment_bytes]' outcome.json)" \
        "$(jq -c '[.members, .data_shards, .parity_shards, .segment_bytes]' <<<"$forecast")" "the shape"
    assert_near "$(jq ".$job.moved_bytes" outcome.json)" "$(jq .move_bytes <<<"$forecast")" 5 "what $1 moved"
    assert_near "$(jq .space.capacity_bytes outcome.json)" "$(jq .capacity_bytes <<<"$forecast")" 2 \
        "the capacity after $1"
    assert_same expected "$MNT"
}

dry_runs() {
    SEGMENT=512K prepare 4 32M 24M
    more_ram_members 32M 32M 32M
    assert_forecast rebalance add --wait "$MNT" "${ADDED[@]}"
    assert_forecast reshape reshape --data 4 "$MNT"
    assert_forecast rebalance remove "$MNT" "${MEMBERS[1]}"
    unset 'MEMBERS[1]'

    assert_exit 0 hadafs add --dry-run "$MNT" "$WORK/absent"
    [[ ! -e absent ]] || fail "a dry run made the directory"
}

# assert_refused PATTERN COMMAND...: with and without --dry-run.
assert_refused() {
    local before
    before=$(all_files)
    assert_fails "$1" hadafs "${@:2}" --dry-run
    assert_fails "$1" hadafs "${@:2}"
    assert_eq "$(all_files)" "$before" "the fingerprint after the refusal of '${*:2}'"
}

refusals() {
    local size='[0-9.]+ MiB' top
    prepare 7 8M 29M --data 4
    top=${MEMBERS[0]%/*}
    assert_refused "6\+2 needs 8 members.* have 7" reshape --data 6 "$MNT"
    assert_refused "would hold $size.* needs $size" reshape --data 2 "$MNT"
    assert_refused "would hold $size.* needs $size" remove "$MNT" "${MEMBERS[0]}"
    assert_refused "stranger is not a member" remove "$MNT" "$top/stranger"
    assert_refused "at most 64 members.* 65" add "$MNT" "$top"/many{1..58}

    mkdir "$top"/{empty,used,alias,tiny}
    echo precious >"$top/used/file"
    assert_refused "used.* not empty" add "$MNT" "$top/empty" "$top/absent" "$top/used"
    assert_refused "already" add "$MNT" "$top/empty" "${MEMBERS[2]}"
    mount --bind "${MEMBERS[2]}" "$top/alias"
    assert_refused "alias is a member of a pool already" add "$MNT" "$top/empty" "$top/alias"
    mount -t tmpfs -o size=64K tiny "$top/tiny"
    assert_refused "tiny.* [0-9.]+ KiB" add "$MNT" "$top/empty" "$top/tiny"

    mkdir other.mnt
    hadafs create "$top"/other{0..3} >/dev/null
    hadafs mount -o ro "$top/other0" other.mnt
    assert_refused "other1 is a member of a pool already" add "$MNT" "$top/other1"
    hadafs unmount other.mnt
    assert_status '.state == "healthy" and (.members | length) == 7 and .data_shards == 4'
    assert_same expected "$MNT"

    prepare 6 8M 1M
    assert_refused "4\+2 needs 6 members.* have 5" remove "$MNT" "${MEMBERS[0]}"
}

# interrupt JOB COMMAND...: ends the command while the job has work left, and waits for the job.
interrupt() {
    local job=$1 command
    shift
    remount_pool -o rebuild_rate=1M
    "$HADAFS" "$@" >command.log 2>&1 &
    command=$!
    wait_status ".$job | .running and .moved_bytes > 0"
    kill -TERM "$command"
    if wait "$command"; then fail "the command ended before it was interrupted"; fi
    assert_status ".$job.remaining_bytes > 0"
    wait_status ".$job | .remaining_bytes == 0 and (.running | not)"
    # The rate is an upper bound, which a slow machine only makes easier. A job rests after each step, not before.
    assert_status ".$job.read_bytes <= (.$job.elapsed_seconds + 1.5) * $MIB"
    assert_same expected "$MNT"
}

interrupted_commands() {
    prepare 4 16M 5M
    more_ram_members 16M 16M
    interrupt rebalance add --wait "$MNT" "${ADDED[@]}"
    assert_ge "$(shard_bytes 5)" $((MIB * 3 / 2)) "the shards on a new member"
    interrupt rebalance remove "$MNT" "${MEMBERS[0]}"
    wait_until 60 is_empty "${MEMBERS[0]}"
    unset 'MEMBERS[0]'
    interrupt reshape reshape --data 3 "$MNT"
    assert_status '.data_shards == 3 and (.members | length) == 5'
    assert_can_spare 1 2
}

removal_is_taken_back() {
    local command
    prepare 7 16M 16M --data 4
    remount_pool -o rebuild_rate=512K
    "$HADAFS" remove "$MNT" "${MEMBERS[0]}" >command.log 2>&1 &
    command=$!
    wait_status '.rebalance.moved_bytes > 0'
    assert_exit 0 hadafs add "$MNT" "${MEMBERS[0]}"
    if wait "$command"; then fail "remove claims success, and the member is still in use"; fi
    assert_lacks "$(<command.log)" '^Removed'
    assert_status "$(member 0) | .role == \"active\" and (.leaving | not)"
    assert_can_spare 1 2
}

# assert_add_is_frugal SIZE...: balance gives each member a part of the shards that goes with its size.
assert_add_is_frugal() {
    local index stored=0 needed asked moved
    for index in "${!MEMBERS[@]}"; do stored=$((stored + $(shard_bytes "$index"))); done
    remount_pool
    more_ram_members "$@"
    asked=$(daemon_io rchar)
    assert_exit 0 hadafs add --wait "$MNT" "${ADDED[@]}"
    asked=$(($(daemon_io rchar) - asked))
    needed=$(pool_status "[.members[].size_bytes] | $stored * (.[-$#:] | add) / add | floor")
    moved=$(pool_status .rebalance.moved_bytes)
    measured "adding $* moved $(ratio "$moved" "$needed") times what balance needs, and read" \
        "$(ratio "$asked" "$moved") bytes for each"
    assert_le "$(ratio "$moved" "$needed")" 1.2 "the bytes moved over those needed"
    assert_ge "$(ratio "$moved" "$needed")" 0.9 "the bytes moved over those needed"
    assert_near "$(pool_status .rebalance.read_bytes)" "$moved" 1 "what was read"
    assert_le "$(ratio "$asked" "$moved")" 1.1 "the kernel's count of bytes read for each moved"
    assert_status '.decoded_bytes == 0'
    assert_status '[.members[] | .used_bytes / .size_bytes] | max / min < 1.15'
}

add_moves_little() {
    prepare 6 32M 32M
    assert_add_is_frugal 32M
    assert_add_is_frugal 32M 24M 40M
    assert_can_spare 0 9
}

full_pool_gets_room() {
    local promised
    prepare 6 8M 16M
    assert_fails "no space left" dd if=/dev/zero of="$MNT/filler" bs=64K conv=fsync
    more_ram_members 8M 8M
    assert_exit 0 hadafs add --wait "$MNT" "${ADDED[@]}"
    promised=$(df -B1 --output=avail "$MNT" | tail -n 1)
    assert_near "$promised" $((($(stat -c %s "$MNT/filler") + 16 * MIB) / 3)) 5 "the room from a third more members"
    put more $((promised * 97 / 100))
    rm "$MNT/filler"
    assert_can_spare 0 7
}

remove_live_member() {
    local held
    prepare 7 16M 16M --data 4
    held=$(shard_bytes 2)
    assert_exit 0 hadafs remove "$MNT" "${MEMBERS[2]}"
    assert_eq "$(ls -A "${MEMBERS[2]}")" "" "what is left in the removed member"
    assert_near "$(pool_status .rebalance.read_bytes)" "$held" 2 "what was read"
    assert_status "[$(member 2)] == [] and .state == \"healthy\" and .decoded_bytes == 0"

    step "it can be added again, and another removed"
    assert_exit 0 hadafs add "$MNT" "${MEMBERS[2]}"
    assert_exit 0 hadafs remove "$MNT" "${MEMBERS[3]}"
    assert_eq "$(ls -A "${MEMBERS[3]}")" "" "what is left in the removed member"
    unset 'MEMBERS[3]'
    assert_can_spare 0 1
}

remove_dead_member() {
    local held asked before
    SEGMENT=1M prepare 7 32M 48M --data 4
    held=$(shard_bytes 2)
    unmount_pool
    unplug 2
    mount_pool
    asked=$(daemon_io rchar)
    assert_exit 0 hadafs remove "$MNT" "${MEMBERS[2]}"
    asked=$(($(daemon_io rchar) - asked))
    measured "removing a dead member at 4+2 read $(ratio "$asked" "$held") bytes for each that it held"
    assert_near "$asked" $((held * 5 / 2)) 4 "the kernel's count of bytes read"
    assert_near "$(pool_status .rebalance.read_bytes)" $((held * 5 / 2)) 2 "what was read"
    assert_status "[$(member 2)] == [] and .state == \"healthy\" and .can_lose == 2"

    step "it turns up again, and is left alone"
    plug 2
    before=$(fingerprint "${MEMBERS[2]}")
    remount_pool
    put more 1M
    assert_status "[$(member 2)] == [] and .state == \"healthy\""
    assert_can_spare 0 1
    assert_eq "$(fingerprint "${MEMBERS[2]}")" "$before" "the fingerprint of the removed member"
}

# assert_leads_to_pool DIR COUNT STATUS: every command finds that many members from DIR. STATUS is that of "status".
assert_leads_to_pool() {
    assert_exit "$3" hadafs status --json "$1"
    assert_eq "$(jq '.members | length' <<<"$OUTPUT")" "$2" "the number of members"
    rm -rf extracted
    assert_exit 0 hadafs extract --to extracted "$1"
    assert_same expected extracted
    mount_dirs "$1"
    assert_same expected "$MNT"
    wait_healthy
    assert_status "(.members | length) == $2"
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub | .checked_bytes > 0 and .damaged_files == 0'
    unmount_pool
    # The form that fstab runs.
    hadafs "$1" "$MNT" -o ro
    assert_same expected "$MNT"
    hadafs unmount "$MNT"
}

from_a_new_member() {
    prepare 4 16M 4M
    more_ram_members 16M 16M
    assert_exit 0 hadafs add "$MNT" "${ADDED[@]}"
    unmount_pool
    assert_leads_to_pool "${MEMBERS[5]}" 6 0
}

from_a_member_that_slept() {
    prepare 6 16M 4M --data 2
    unmount_pool
    unplug 0
    mount_pool
    more_ram_members 16M 16M 16M
    assert_exit 3 hadafs add "$MNT" "${ADDED[@]}"
    assert_exit 3 hadafs remove "$MNT" "${MEMBERS[1]}"
    assert_exit 3 hadafs remove "$MNT" "${MEMBERS[2]}"
    hadafs reshape --data 3 "$MNT" >reshape.log 2>&1 || (($? == 3))
    put more 1M
    unmount_pool
    plug 0
    assert_leads_to_pool "${MEMBERS[0]}" 7 3
    unset 'MEMBERS[1]' 'MEMBERS[2]'
    mount_pool
    assert_status '.data_shards == 3'
    assert_can_spare 3 4
}

run_cases dry_runs refusals interrupted_commands removal_is_taken_back add_moves_little full_pool_gets_room \
    remove_live_member remove_dead_member from_a_new_member from_a_member_that_slept
