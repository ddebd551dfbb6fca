#!/bin/bash
# A disk that turns up late may have the only good copy: it is read, and nothing that it needs is deleted.
# seconds: 30
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

crash() {
    kill_daemon
    umount "$MNT"
}

# After a crash, one of the journal's three members is put back as it was before, and the other two are late.
lose_the_journal_for_a_while() {
    new_ram_members 6 64M
    create_pool --segment-size 1M
    mount_pool
    put old 1M
    unmount_pool
    rm -rf backup
    mkdir backup
    for index in {0..5}; do cp -a "${MEMBERS[index]}.real" "backup/$index"; done
    mount_pool
    put first 2M
    put second 2M
    crash
    find_journal
    find "${MEMBERS[HOLDERS[0]]}" -mindepth 1 -delete
    cp -a "backup/${HOLDERS[0]}/$1" "${MEMBERS[HOLDERS[0]]}"
    unplug "${HOLDERS[@]:1}"
}

restored_member_and_two_late_ones() {
    step "commits that only the late members have are kept, with their shards"
    lose_the_journal_for_a_while .
    mount_pool
    assert_same expected/old "$MNT/old"
    remount_pool
    plug "${HOLDERS[@]:1}"
    wait_state foreign "${HOLDERS[@]:1}"
    unmount_pool
    assert_exit 4 hadafs extract --state newest --to late "${MEMBERS[HOLDERS[1]]}"
    assert_same expected late
}

member_with_only_a_label() {
    step "a member that has lost all but its label does not stand for its journal"
    lose_the_journal_for_a_while label
    assert_fails "only 3 of" hadafs mount "${MEMBERS[@]}" "$MNT"
    plug "${HOLDERS[@]:1}"
    assert_extracts expected
}

# Two members are away, and a block of each shard on member 0 has gone bad since it was copied.
rot_beside_a_good_copy() {
    local shard
    new_ram_members 6 64M
    create_pool --segment-size 1M
    mount_pool
    put file 3M
    unmount_pool
    rm -rf copy
    cp -a "${MEMBERS[0]}.real" copy
    for shard in "${MEMBERS[0]}"/shard-*; do
        dd if=/dev/urandom of="$shard" bs=4K seek=1 count=1 conv=notrunc status=none
    done
    unplug 4 5
}

named_copy_is_read() {
    step "a copy that is named makes up for damage that nobody had found"
    rot_beside_a_good_copy
    assert_extracts expected "$WORK/copy"
    mount_dirs "$WORK/copy" "${MEMBERS[@]}"
    assert_same expected "$MNT"
    hadafs scrub "$MNT" >/dev/null || true
    unmount_pool
    assert_extracts expected
}

replace_keeps_better_shards() {
    local before
    step "replace does not write damaged shards over good ones"
    rot_beside_a_good_copy
    before=$(cat copy/shard-* | md5sum)
    mount_pool
    assert_fails "could not be copied" hadafs replace "$MNT" "${MEMBERS[0]}" "$WORK/copy"
    unmount_pool
    assert_eq "$(cat copy/shard-* | md5sum)" "$before" "the sum of the copy's shards"
}

returning_member_gets_the_spares() {
    step "at 2+2, a member that returns has the spares before it gives up its journal"
    new_ram_members 4 64M
    create_pool --segment-size 1M
    mount_pool -o rebuild=manual
    put note 30K
    find_journal
    unplug "${OTHERS[0]}" "${HOLDERS[0]}"
    wait_state unmounted "${OTHERS[0]}" "${HOLDERS[0]}"
    put other 1K
    unmount_pool
    holds "${HOLDERS[1]}" 'shard-*' || fail "the note was not sealed"
    plug "${HOLDERS[0]}"
    mount_pool -o rebuild=manual
    hadafs rebuild "$MNT" >/dev/null || true
    unmount_pool
    plug "${OTHERS[0]}"
    unplug "${HOLDERS[@]:1}"
    assert_extracts expected
}

idle_halves_rejoin() {
    local half
    step "at 2+2, mounting each half after a crash does not split the pool"
    new_ram_members 4 64M
    create_pool --segment-size 1M
    mount_pool
    put note 30K
    crash
    for half in 0 2; do
        unplug "$half" $((half + 1))
        mount_pool
        assert_same expected "$MNT"
        sleep 2
        unmount_pool
        plug "$half" $((half + 1))
    done
    mount_pool
    wait_healthy
    assert_same expected "$MNT"
    unmount_pool
}

# start_replacing OLD NEW: returns once NEW has taken the slot, long before it is complete.
start_replacing() {
    hadafs replace "$MNT" "$1" "$2" >/dev/null 2>&1 &
    wait_status ".members[0].path == \"$2\"" 20
}

replaced_member_returns() {
    step "a member that was replaced twice is still read, and still leads to the pool"
    new_ram_members 6 64M
    create_pool --segment-size 1M
    mount_pool
    put file 12M
    remount_pool -o rebuild_rate=128K
    unplug 0
    wait_state unmounted 0
    start_replacing "${MEMBERS[0]}" "$WORK/first"
    start_replacing "$WORK/first" "$WORK/second"
    plug 0
    unplug 4 5
    wait_state unmounted 4 5
    evict "$MNT"
    wait_until 20 cmp -s expected/file "$MNT/file"
    unmount_pool
    wait
    assert_extracts expected "$WORK/first"
    plug 4 5
    mount_dirs "${MEMBERS[0]}"
    assert_same expected "$MNT"
    unmount_pool
}

run_cases restored_member_and_two_late_ones member_with_only_a_label named_copy_is_read \
    replace_keeps_better_shards returning_member_gets_the_spares idle_halves_rejoin replaced_member_returns
