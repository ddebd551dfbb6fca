#!/bin/bash
# A change of members or shape never leaves a degraded pool worse off than it was.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# prepare MEMBERS CREATE_OPTION...: mounts a pool with data.
prepare() {
    ! is_mounted || unmount_pool
    new_ram_members "$1" 32M
    create_pool --segment-size 128K "${@:2}"
    mount_pool -o timeout=2
    put data 4M
}

# assert_refused COMMAND ARGUMENT...: for want of members, and with nothing changed.
assert_refused() {
    local facts='[.can_lose, .data_shards, .parity_shards, (.members[] | .role, .leaving)] | tojson' before
    before=$(pool_status "$facts")
    assert_fails "would need [0-9]+ of its members to be here" hadafs "$1" --dry-run "$MNT" "${@:2}"
    assert_fails "would need [0-9]+ of its members to be here" hadafs "$1" "$MNT" "${@:2}"
    assert_eq "$(pool_status "$facts")" "$before" "the pool after a refused $1"
}

fewer_parities_than_members_away() {
    prepare 7 --parity 3
    unplug 4 5 6
    assert_refused reshape --data 2 --parity 2
    plug 4
    assert_exit 3 hadafs reshape "$MNT" --data 2 --parity 2
    assert_exit 3 hadafs remove "$MNT" "${MEMBERS[5]}"
    assert_exit 0 hadafs remove "$MNT" "${MEMBERS[6]}"
    plug 6
    assert_fails "has been removed from this pool" hadafs add "$MNT" "${MEMBERS[6]}"
    unmount_pool
    unplug 0 1
    mount_pool
    assert_same expected "$MNT"
}

a_dead_member_makes_up_no_numbers() {
    prepare 7 --data 4
    unplug 6
    assert_refused remove "${MEMBERS[0]}"
    assert_refused reshape --data 5
}

a_member_dies_while_another_leaves() {
    prepare 7 --data 4
    remount_pool -o rebuild_rate=64K
    hadafs remove "$MNT" "${MEMBERS[0]}" >remove.out 2>&1 &
    wait_status '.rebalance.moved_bytes > 0'
    unmount_pool
    ! wait $! || fail "the removal was over already"
    unplug 6
    mount_pool -o spare_delay=1
    wait_status '.members[6].role == "out" and .members[0].leaving and .can_lose == 2'
    put more 1M
    unmount_pool
    unplug 1 2
    mount_pool
    assert_same expected "$MNT"
}

new_disks_for_half_a_pool() {
    prepare 4
    unplug 2 3
    more_ram_members 32M 32M
    assert_refused add "${ADDED[@]}"
    assert_contains "$OUTPUT" "hadafs replace"
    assert_exit 3 hadafs replace "$MNT" "${MEMBERS[2]}" "${ADDED[0]}"
    assert_exit 0 hadafs replace "$MNT" "${MEMBERS[3]}" "${ADDED[1]}"
    assert_same expected "$MNT"
}

one_spare_for_two_losses() {
    prepare 7 --data 4
    unmount_pool
    unplug 0 1
    hadafs mount -o spare_delay=1 "${MEMBERS[2]}" "$MNT" 2>>"$LOG"
    wait_status '.rebalance.moved_bytes > 0 and .rebalance.held_up == "members_away"'
    unmount_pool
    unplug 2
    rm -rf extracted
    # Too few are left to mount it, but no segment lacks more than two shards.
    assert_exit 4 hadafs extract --to extracted "${MEMBERS[3]}"
    assert_same expected extracted
}

a_removal_that_is_taken_back_says_so() {
    prepare 7 --data 4
    remount_pool -o rebuild_rate=64K
    hadafs remove "$MNT" "${MEMBERS[0]}" >remove.out 2>&1 &
    wait_status '.rebalance.moved_bytes > 0'
    hadafs add "$MNT" "${MEMBERS[0]}" >>"$LOG" 2>&1
    ! wait $! || fail "it said: $(<remove.out)"
    assert_contains "$(<remove.out)" "took the change back"
}

a_stand_in_leaves_without_its_original() {
    prepare 9 --data 4
    remount_pool -o timeout=2,rebuild_delay=1,rebuild_rate=256K
    unplug 2
    cover 0 size=32M
    wait_until 10 test -e "${MEMBERS[0]}/label"
    unplug 1
    assert_fails "cannot be read" hadafs remove "$MNT" "${MEMBERS[0]}"
    unplug 0
    remount_pool -o timeout=2
    assert_same expected "$MNT"
}

unreadable_files_are_deleted() {
    local file shards
    ! is_mounted || unmount_pool
    new_ram_members 5 32M
    create_pool --data 2 --segment-size 2M
    mount_pool
    mkdir expected
    for file in {1..64}; do random_file "expected/$file" 32K; done
    cp expected/* "$MNT"
    unmount_pool
    mapfile -t shards < <(find "${MEMBERS[@]}" -name 'shard-*' -size +900k -printf '%f %p\n' | sort | cut -d' ' -f2)
    for file in "${shards[@]:1:3}"; do printf rotten | dd of="$file" bs=1 seek=100 conv=notrunc status=none; done
    umount "${shards[0]%/*}"
    mount_dirs -o timeout=2,rebuild_delay=0 "${shards[1]%/*}"
    assert_fails "the unreadable files are deleted" hadafs remove "$MNT" "${shards[0]%/*}"
    for file in {1..64}; do cat "$MNT/$file" &>/dev/null || rm "$MNT/$file" "expected/$file"; done
    wait_status '.state == "healthy" and (.members | length) == 4'
    (($(find expected -type f | wc -l) >= 56)) || fail "too many files were unreadable"
    assert_same expected "$MNT"
}

a_disk_returns_once_before_it_dies() {
    prepare 6
    remount_pool -o timeout=2,rebuild_delay=0,rebuild=manual
    unplug 5
    put more 1M
    plug 5
    wait_status '.members[5].state == "stale"'
    unplug 5
    assert_fails "held up" hadafs reshape "$MNT" --data 3
    assert_exit 0 hadafs remove "$MNT" "${MEMBERS[5]}"
    assert_same expected "$MNT"
}

a_blank_disk_cannot_be_written() {
    ! is_mounted || unmount_pool
    new_members 5
    flaky bad 4
    create_pool --data 2 --segment-size 128K
    mount_pool -o rebuild_delay=0,spare_delay=1
    put data 2M
    faults bad "fail write EIO 1"
    find "${MEMBERS[4]}.real" -mindepth 1 -delete
    wait_status '.members[4].role == "out" and .can_lose == 2'
    assert_same expected "$MNT"
}

a_drained_disk_returns_once() {
    prepare 7 --data 4
    remount_pool -o timeout=2,spare_delay=1
    unplug 6
    wait_status '.members[6].role == "out"'
    unmount_pool
    unplug 0 1
    mount_pool -o timeout=2
    plug 6
    wait_state healthy 6
    # Nothing shows that the daemon has decided against it, so give it two polls in which to rejoin.
    sleep 2
    assert_status '.members[6].role == "out"'
    unmount_pool
    unplug 6
    mount_pool
    assert_same expected "$MNT"
    plug 0 1 6
    wait_status '.members[6].role == "active"'
}

more_parities_than_members_here() {
    prepare 6
    unplug 0 1
    assert_refused reshape --data 2 --parity 4
}

a_complete_stand_in_leaves_without_its_original() {
    local file twins
    prepare 7 --data 4
    unmount_pool
    # One segment rots on members 1 and 2, so that it needs member 0.
    for file in $(names 0 'shard-*'); do
        twins=("${MEMBERS[1]}/${file%-*}"-* "${MEMBERS[2]}/${file%-*}"-*)
        if [[ -e ${twins[0]} && -e ${twins[1]} ]]; then break; fi
    done
    for file in "${twins[@]}"; do random_file "$file" "$(stat -c %s "$file")"; done
    unplug 0
    cover 0 size=32M
    mount_pool -o timeout=2,rebuild_delay=0
    wait_status '.unreadable_files != [] and .rebuild.running == false'
    assert_fails "cannot be read" hadafs remove "$MNT" "${MEMBERS[0]}"
    unmount_pool
    unplug 0
    plug 0
    mount_pool
    assert_same expected "$MNT"
}

two_members_die_while_another_leaves() {
    prepare 5 --data 2
    remount_pool -o rebuild_rate=64K
    hadafs remove "$MNT" "${MEMBERS[0]}" >remove.out 2>&1 &
    wait_status '.rebalance.moved_bytes > 0'
    unmount_pool
    ! wait $! || fail "the removal was over already"
    unplug 3 4
    mount_pool
    wait_status '.members[0].role == "active"' 10
    assert_same expected "$MNT"
}

run_cases fewer_parities_than_members_away a_dead_member_makes_up_no_numbers a_member_dies_while_another_leaves \
    new_disks_for_half_a_pool one_spare_for_two_losses a_removal_that_is_taken_back_says_so \
    a_stand_in_leaves_without_its_original unreadable_files_are_deleted a_disk_returns_once_before_it_dies \
    a_blank_disk_cannot_be_written a_drained_disk_returns_once more_parities_than_members_here \
    a_complete_stand_in_leaves_without_its_original two_members_die_while_another_leaves
