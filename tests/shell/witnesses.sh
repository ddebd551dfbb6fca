#!/bin/bash
# A parity that is wrong but passes its checksums never gives wrong bytes, and a damaged witness table costs none.
# seconds: 6
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# start TITLE: a pool of one segment. Sets SHARDS to its files, and keeps copies in "intact".
start() {
    step "$1"
    rm -rf expected intact
    new_pool 6 --segment-size 1M
    mount_pool
    put file 1M
    unmount_pool
    mapfile -t SHARDS < <(find "${MEMBERS[@]}" -name 'shard-*' -printf '%f %p\n' | sort | cut -d' ' -f2)
    assert_eq "${#SHARDS[@]}" 6 "the number of shards"
    mkdir intact
    cp "${SHARDS[@]}" intact
}

spoil_parity() { python3 -B "$RIGS/seal_wrong.py" 4 "${SHARDS[@]}"; }

# lose_shards NUMBER...: deletes their members, and mounts.
lose_shards() {
    local number
    for number; do rm -r "${SHARDS[number]%/*}"; done
    mount_pool -o rebuild=manual
}

count_unreadable() { python3 -B "$RIGS/count_unreadable.py" expected/file "$MNT/file"; }

assert_intact() {
    local shard
    for shard in "${SHARDS[@]}"; do cmp "$shard" "intact/${shard##*/}"; done
}

start "a wrong parity and one member lost"
spoil_parity
lose_shards 0
assert_same expected "$MNT"
assert_contains "$(cat "$LOG")" "pass their checksums but disagree"
rebuild_pool
assert_intact
unmount_pool

start "a wrong parity and two members lost"
spoil_parity
lose_shards 0 1
unreadable=$(count_unreadable)
assert_ge "$unreadable" 1 "the number of unreadable cells"
assert_le "$unreadable" 64 "the number of unreadable cells"
for _ in first again; do
    assert_exit 4 hadafs rebuild "$MNT"
    assert_status '.unreadable_files | length == 1 and (.[0] | endswith("file"))'
    remount_pool -o rebuild=manual
    assert_eq "$(count_unreadable)" "$unreadable" "the number of unreadable cells after a rebuild"
done
unmount_pool

start "a wrong parity is lost with one other member"
spoil_parity
lose_shards 4 0
rebuild_pool
assert_exit 0 hadafs scrub "$MNT"
assert_intact
unmount_pool

for away in 0 5; do
    start "a wrong parity is scrubbed while shard $away is away"
    spoil_parity
    # A file in its place keeps it from being regenerated.
    rm -r "${SHARDS[away]%/*}" && touch "${SHARDS[away]%/*}"
    mount_pool
    assert_exit 3 hadafs scrub "$MNT"
    assert_status '.unreadable_files == [] and .scrub.healed_files > 0'
    cmp "${SHARDS[4]}" "intact/${SHARDS[4]##*/}"
    unmount_pool
done

start "the checks of three shards are zeroed, and their cells are good"
for number in 0 1 2; do
    dd if=/dev/zero of="${SHARDS[number]}" bs=512 seek=512 count=1 conv=notrunc status=none
done
mount_pool -o rebuild=manual
assert_same expected "$MNT"
assert_exit 0 hadafs scrub "$MNT"
assert_intact
unmount_pool

start "two members lost, and the last witnesses of one of them"
# The tail has 64 checks, and then the tables.
truncate -s $((256 * KIB + 64 * 8)) "${SHARDS[2]}"
lose_shards 0 1
assert_same expected "$MNT"
assert_status '[.members[].checksum_errors] | add == 1'
rebuild_pool
assert_exit 0 hadafs scrub "$MNT"
assert_intact
unmount_pool
