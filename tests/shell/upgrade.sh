#!/bin/bash
# Pools that the release of format version 1 makes open whole, and are converted by the first writing mount.
# That release then refuses them, and touches nothing.
# seconds: 40
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

[[ -x $HADAFS_V1 ]] || fail "$HADAFS_V1 is missing. 'scripts/test.sh upgrade' builds it from this repository's history."
CONVERTED="the pool is now in format version 2"

# old COMMAND...: runs a helper with the old release.
old() { HADAFS=$HADAFS_V1 "$@"; }

# assert_versions VERSIONS: of the members' labels, in order, as in 221122.
assert_versions() {
    local dir versions=
    for dir in "${MEMBERS[@]}"; do versions+=$(od -An -tu1 -j12 -N1 "$dir/label" | tr -d ' '); done
    assert_eq "$versions" "$1" "the list of the labels' versions"
}

# Makes a pool of MEMBERS with the old release, and leaves it mounted with a tail in its journal.
make_old_pool() {
    old create_pool --segment-size 128K
    old mount_pool -o rebuild=manual
    put large 1500K
    put small 3K
    old remount_pool -o rebuild=manual
    put later 256K
    put tail 5K
}

crash() {
    kill_daemon
    umount "$MNT"
}

assert_reads_unchanged() {
    local before
    before=$(fingerprint "${MEMBERS[0]%/*}")
    assert_extracts expected
    assert_lacks "$OUTPUT" "$CONVERTED"
    mount_pool -o ro
    assert_same expected "$MNT"
    assert_status '.warnings == []'
    unmount_pool
    assert_eq "$(fingerprint "${MEMBERS[0]%/*}")" "$before" "the fingerprint after reading"
}

shards() { find "${MEMBERS[0]%/*}" -name 'shard-*' -printf '%f %i %T@\n' | sort; }

# Mounts for writing, which must say that it converts, and leave every shard as it is.
convert() {
    shards >shards-before
    : >"$LOG"
    mount_pool -o rebuild=manual
    assert_contains "$(<"$LOG")" "$CONVERTED"
    assert_same expected "$MNT"
    assert_ge "$(wc -l <shards-before)" 40 "the number of shards"
    assert_eq "$(shards | comm -13 - shards-before)" "" "the list of shards that were rewritten"
}

# assert_old_refuses PATTERN DIR...
assert_old_refuses() {
    local before
    before=$(fingerprint "${MEMBERS[0]%/*}")
    assert_fails "$1" "$HADAFS_V1" mount "${@:2}" "$MNT"
    assert_fails "$1" "$HADAFS_V1" mount -o ro "${@:2}" "$MNT"
    assert_fails "$1" "$HADAFS_V1" status "${@:2}"
    assert_fails . "$HADAFS_V1" create "${MEMBERS[@]}"
    assert_eq "$(fingerprint "${MEMBERS[0]%/*}")" "$before" "the fingerprint after the old release refused"
}

# The mounted pool is wholly converted, once, and has all its redundancy.
assert_converted() {
    local all=222222
    put new 200K
    rebuild_pool
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub.damaged_files == 0'
    assert_versions "${all:0:${#MEMBERS[@]}}"
    unmount_pool
    assert_old_refuses "newer hadafs" "${MEMBERS[@]}"
    assert_fails "newer hadafs" "$HADAFS_V1" extract --to refused "${MEMBERS[@]}"
    mount_pool
    assert_status '.warnings == []'
    unmount_pool
    find "${MEMBERS[@]:0:2}" -mindepth 1 -delete
    assert_extracts expected
}

# assert_locked INDEX...: the daemon holds the lock on their new labels.
assert_locked() {
    local index
    for index; do assert_exit 1 flock --nonblock --shared "${MEMBERS[index]}/label" true; done
}

clean() {
    step "a pool that was unmounted"
    new_members 6
    make_old_pool
    old unmount_pool
    assert_versions 111111
    assert_reads_unchanged
    convert
    assert_versions 222222
    assert_locked {0..5}
    assert_converted
}

crashed() {
    step "a pool that crashed, and has lost a member with its journal"
    new_members 6
    make_old_pool
    crash
    find_journal
    assert_ge "${#HOLDERS[@]}" 3 "the number of members with a journal"
    lose_members "${HOLDERS[0]}"
    assert_reads_unchanged
    convert
    assert_converted
}

degraded() {
    step "two members are away: one returns during the mount, and one after it"
    new_ram_members 6 32M
    make_old_pool
    unplug 4 5
    put while-away 300K
    old unmount_pool
    assert_reads_unchanged
    convert
    plug 4
    wait_state stale 4
    assert_exit 3 hadafs rebuild "$MNT"
    assert_locked 4
    unmount_pool
    plug 5
    assert_versions 222221
    assert_old_refuses "newer hadafs" "${MEMBERS[@]}"
    assert_old_refuses "newer hadafs" "${MEMBERS[5]}"
    mount_pool
    assert_converted
}

# Another program takes every block of the members' disks.
take_everything() {
    local dir
    for dir in "${MEMBERS[@]}"; do
        assert_fails "no space left" dd if=/dev/zero of="$dir.real/other" bs=4K oflag=append conv=notrunc
    done
}

full() {
    local ending
    for ending in "old unmount_pool" crash; do
        step "a full pool on full disks, after: $ending"
        rm -rf expected
        new_ram_members 6 16M
        make_old_pool
        random_file filler 100M
        assert_fails "no space left" dd if=filler of="$MNT/filler" bs=128K
        sync "$MNT"
        head -c "$(stat -c %s "$MNT/filler")" filler >expected/filler
        $ending
        take_everything
        assert_reads_unchanged
        convert
        assert_versions 222222
        rm "$MNT/filler" expected/filler
        wait_status '.space.free_bytes > 8000000'
        rm "${MEMBERS[@]/%//other}"
        assert_converted
    done
}

half_converted() {
    local before
    step "a conversion that was cut off after two labels"
    new_members 6
    make_old_pool
    crash
    cp -a "${MEMBERS[0]%/*}" copy
    mount_dirs copy/m*
    unmount_pool
    cp copy/m0/label "${MEMBERS[0]}"
    cp copy/m1/label "${MEMBERS[1]}"
    assert_versions 221111
    assert_reads_unchanged
    assert_old_refuses "newer hadafs" "${MEMBERS[@]}"

    step "the old release, given only the other four, goes on without those two"
    before=$(fingerprint "${MEMBERS[@]:0:2}")
    old mount_dirs -o rebuild_delay=0 "${MEMBERS[@]:2}"
    put by-the-old-release 300K
    assert_exit 3 "$HADAFS_V1" rebuild "$MNT"
    old unmount_pool
    assert_eq "$(fingerprint "${MEMBERS[@]:0:2}")" "$before" "the fingerprint of the converted members"
    convert
    assert_converted
}

halves() {
    local before
    step "at 2+2, one half is converted while the other is away"
    new_ram_members 4 32M
    make_old_pool
    old unmount_pool
    unplug 2 3
    assert_reads_unchanged
    convert
    put in-the-new-half 100K
    unmount_pool
    plug 2 3
    assert_versions 2211
    assert_old_refuses "newer hadafs" "${MEMBERS[@]}"

    step "the old release can mount the other half, and leaves the converted one alone"
    before=$(fingerprint "${MEMBERS[@]:0:2}")
    old mount_dirs -o rebuild_delay=0,noatime "${MEMBERS[@]:2}"
    cmp expected/large "$MNT/large"
    assert_exit 3 "$HADAFS_V1" rebuild "$MNT"
    old unmount_pool
    assert_eq "$(fingerprint "${MEMBERS[@]:0:2}")" "$before" "the fingerprint of the converted half"
    convert
    assert_converted
}

on_bindfs() {
    local index
    step "members behind bindfs, which hides a file that is replaced while it is open"
    new_members 6
    for index in {0..5}; do hangable "$index"; done
    make_old_pool
    crash
    convert
    assert_eq "$(find "${MEMBERS[@]/%/.real}" -name '.fuse_hidden*')" "" "the list of hidden files"
    assert_locked {0..5}
    assert_converted
}

run_cases clean crashed degraded full half_converted halves on_bindfs
