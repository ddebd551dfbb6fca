#!/bin/bash
# Damaged files in a member are read around, healed, and counted against it. Damage beyond the parity costs
# just the bytes that it touches.
# seconds: 25
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# At this size a shard is 32 rows of two cells.
ROW=$((8 * KIB))

start() {
    step "$1"
    rm -rf expected
    new_pool 6 --segment-size 1M
    mount_pool
    put large 6M
    put small 5000
    unmount_pool
}

# flip FILE OFFSET
flip() {
    printf '%b' "\\x$(printf %02x $(($(od -An -tu1 -j "$2" -N 1 "$1") ^ 4)))" |
        dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# flip_all FILE...: one bit in the middle of each.
flip_all() {
    local file
    for file; do flip "$file" $(($(stat -c %s "$file") / 2)); done
}

# spoil_column FILE: the first cell of every row.
spoil_column() {
    local row
    for row in {0..31}; do flip "$1" $((row * ROW + 100)); done
}

swap() { mv "$1" swapped && mv "$2" "$1" && mv swapped "$2"; }

# shard SEGMENT NUMBER: the path of that shard of the pool's SEGMENTth segment, from 1.
shard() { find "${MEMBERS[@]}" -name "shard-*-$2" -printf '%f %p\n' | sort | awk -v n="$1" 'NR == n { print $2 }'; }

index_of() {
    local dir=${1%/*}
    echo "${dir##*/m}"
}

# assert_blamed INDEX...: those members, and no others, have errors counted against them.
assert_blamed() {
    local index blamed
    blamed=$(pool_status '.members[] | select(.read_errors + .checksum_errors > 0) | .path' | sort)
    assert_eq "$blamed" "$(for index; do echo "${MEMBERS[index]}"; done | sort)" "the list of members with errors"
}

# assert_healed INDEX...: the pool is healthy, and can be read without two members other than these.
assert_healed() {
    local index others=()
    wait_healthy
    for index in {0..5}; do [[ " $* " == *" $index "* ]] || others+=("$index"); done
    assert_survives expected "${others[@]:0:2}"
    unmount_pool
}

# shard_case TITLE COMMAND...: the command damages $victim, a data shard, which a plain read must heal.
shard_case() {
    start "$1"
    victim=$(shard 2 1)
    cp "$victim" original
    mount_pool -o rebuild_delay=1
    "${@:2}"
    assert_same expected "$MNT"
    wait_until 20 cmp -s original "$victim"
    assert_blamed "$(index_of "$victim")"
    assert_exit 0 hadafs scrub "$MNT"
    assert_healed "$(index_of "$victim")"
}
flip_row() { flip "$victim" 12345; }
flip_checksum() { flip "$victim" $((32 * ROW + 9)); }
cut_short() { truncate -s 100000 "$victim"; }
delete() { rm "$victim"; }
swap_with_next_segment() { swap "$victim" "$(find "${victim%/*}" -name 'shard-*' | sort | sed -n 3p)"; }
shard_case "a flipped bit in a shard" flip_row
shard_case "a flipped bit in its checksums" flip_checksum
shard_case "a shard cut short" cut_short
shard_case "a deleted shard" delete
shard_case "a shard swapped with another segment's" swap_with_next_segment

start "two shards of one segment swapped"
one=$(shard 2 0) other=$(shard 2 3)
cp "$one" original
swap "$one" "$other"
mount_pool
assert_same expected "$MNT"
wait_until 20 cmp -s original "$one"
assert_blamed "$(index_of "$one")" "$(index_of "$other")"
assert_healed "$(index_of "$one")" "$(index_of "$other")"

start "a bad parity shard, which only a scrub reads"
victim=$(shard 3 5)
cp "$victim" original
flip_row
mount_pool
assert_exit 0 hadafs scrub "$MNT"
assert_status '.scrub | .damaged_files == 1 and .healed_files == 1 and .lost_bytes == 0'
cmp original "$victim"
assert_blamed "$(index_of "$victim")"
assert_healed "$(index_of "$victim")"

for kind in label root pages; do
    start "damaged $kind files on two members"
    flip_all "${MEMBERS[0]}/$kind"* "${MEMBERS[3]}/$kind"*
    mount_pool -o rebuild_delay=1
    assert_same expected "$MNT"
    wait_healthy
    assert_exit 0 hadafs scrub "$MNT"
    assert_blamed 0 3
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub.damaged_files == 0'
    assert_healed 0 3
done

start "two of the three copies of the journal damaged"
mount_pool
put only-in-journal 20000
# Damage to the last commit looks like a torn write, for which nobody is blamed.
put later 100
assert_status '.journal_only_bytes > 0'
kill_daemon
mapfile -t copies < <(find "${MEMBERS[@]}" -name 'journal-*' -size +0 -printf '%f %p\n' | sort | tail -n 3 | cut -d' ' -f2)
assert_eq "${#copies[@]}" 3 "the number of copies"
for file in "${copies[@]:0:2}"; do flip "$file" 12000; done
mount_pool
assert_same expected "$MNT"
assert_blamed "$(index_of "${copies[0]}")" "$(index_of "${copies[1]}")"
assert_healed "$(index_of "${copies[0]}")" "$(index_of "${copies[1]}")"

start "a survivor's bad cells during a rebuild"
lost=$(shard 2 0) victim=$(shard 2 2)
cp "$lost" original
spoil_column "$victim"
lose_members "$(index_of "$lost")"
mount_pool -o rebuild=manual
rebuild_pool
cmp original "$lost"
assert_status "$(member "$(index_of "$victim")").checksum_errors > 0"
wait_healthy
unmount_pool
assert_eq "$(find "${MEMBERS[@]}" -name 'journal-*')" "" "the journal that a clean unmount left"
mount_pool
assert_healed "$(index_of "$lost")" "$(index_of "$victim")"

start "damage beyond the parity"
for number in 0 1 2; do spoil_column "$(shard 2 "$number")"; done
mount_pool -o rebuild=manual
unreadable=$(python3 -B "$RIGS/count_unreadable.py" expected/large "$MNT/large")
assert_eq "$unreadable" $((3 * 32)) "the number of unreadable cells"
cmp expected/small "$MNT/small"
assert_exit 4 hadafs scrub "$MNT"
assert_contains "$OUTPUT" large
assert_status '.unreadable_files | length == 1 and (.[0] | endswith("large"))'

step "a rebuild finishes the rest, and the file can be deleted"
lost=$(index_of "$(shard 2 5)")
shards=$(find "${MEMBERS[lost]}" -name 'shard-*' | wc -l)
lose_members "$lost"
assert_exit 4 hadafs rebuild "$MNT"
assert_contains "$OUTPUT" large
assert_ge "$(find "${MEMBERS[lost]}" -name 'shard-*' | wc -l)" $((shards - 1)) "the number of shards rebuilt"
rm {expected,"$MNT"}/large
put other 2M
wait_healthy
assert_exit 0 hadafs scrub "$MNT"
assert_healed "$lost"
