#!/bin/bash
# A pool with thousands of segments files its shards in buckets, mounts without listing those, and still notices
# whatever is deleted from them.
# seconds: 60
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

has_shards() { [[ $(names "$1" 'shard-*') == "$2" ]]; }
has_no_bucket() { [[ ! $(ls -A "${MEMBERS[$1]}/shards") ]]; }

# Mounts a new 2+2 pool on MEMBERS, with about 7,000 segments.
fill_pool() {
    create_pool --segment-size 1024
    mount_pool "$@"
    put first 3M
    put second 4M
}

# The members are directories in one tmpfs, so that they can be deleted.
new_filed_pool() {
    local top
    top=$(mktemp -d "$WORK/ram.XXX")
    mount -t tmpfs -o size=1G disk "$top"
    MEMBERS=("$top"/m{0..3})
    fill_pool "$@"
    wait_until_filed 0 1 2 3
}

mount_lists_no_bucket() {
    step "a mount opens no bucket before it is usable, and filed shards can be read and decoded"
    new_filed_pool
    unmount_pool
    strace -f -qq -y --seccomp-bpf -o trace -e trace=getdents64,mount \
        "$HADAFS" mount -f "${MEMBERS[@]}" "$MNT" >>"$LOG" 2>&1 &
    DAEMON=$!
    wait_until 60 grep -qsE 'getdents64.*/shards/' trace
    assert_contains "$(sed '/ mount(/q' trace)" "/m3/shards>"
    assert_lacks "$(sed '/ mount(/q' trace)" /shards/
    assert_same expected "$MNT"
    assert_survives expected 0 2
    unmount_pool
    assert_extracts expected
}

deleted_shards_come_back() {
    local before victims
    step "filed shards that are deleted, with the pool mounted or not, come back unasked"
    new_filed_pool -o rebuild_delay=0
    before=$(names 1 'shard-*')
    mapfile -t victims < <(filed_shards 1 | sed -n '1p; 3000p')
    rm "${victims[@]}"
    wait_until 20 has_shards 1 "$before"
    assert_status "$(member 1).read_errors > 0"
    unmount_pool
    rm "$(filed_shards 1 | sed -n 77p)"
    mount_pool -o rebuild_delay=0
    wait_until 20 has_shards 1 "$before"

    step "so does a whole bucket"
    rm -r "$(dirname "$(filed_shards 1 | sed -n 1p)")"
    wait_until 60 has_shards 1 "$before"
    wait_healthy
    assert_survives expected 0 3
    unmount_pool
}

scrub_heals_in_place() {
    local victim
    step "a scrub heals a filed shard where it lies"
    new_filed_pool
    victim=$(filed_shards 2 | sed -n 5p)
    cp "$victim" original
    printf rot | dd of="$victim" conv=notrunc status=none
    hadafs scrub "$MNT" >>"$LOG" 2>&1 || true
    assert_status '.scrub.healed_files == 1 and .scrub.lost_bytes == 0'
    assert_same original "$victim"
    unmount_pool
}

member_is_deleted_and_rebuilt() {
    step "rm -rf of a member finishes under a writer, and its successor is filed as well"
    new_filed_pool -o rebuild_delay=1
    put third 1M &
    rm -rf "${MEMBERS[0]}"
    wait $!
    wait_until 30 test -e "${MEMBERS[0]}/label"
    wait_healthy 120
    wait_until_filed 0
    assert_survives expected 1 2
    unmount_pool
}

space_comes_back() {
    local index
    step "buckets go with their last shard, also on a member that was away"
    new_ram_members 4 256M
    fill_pool
    wait_until_filed 0 1 2 3
    unplug 3
    wait_state unmounted 3
    rm {expected,"$MNT"}/{first,second}
    put third 1K
    wait_until 60 has_no_bucket 0
    assert_ge "$(find "${MEMBERS[3]}.real" -mindepth 3 | wc -l)" 4096 "the number of filed shards on the absent member"
    plug 3
    for index in 1 2 3; do wait_until 60 has_no_bucket "$index"; done
    assert_survives_unplugged 0 1
}

assert_survives_unplugged() {
    wait_healthy
    unmount_pool
    unplug "$@"
    assert_extracts expected
}

behind_bindfs() {
    step "members behind bindfs are filed, and a replaced member's successor is"
    new_ram_members 4 256M
    umount "${MEMBERS[1]}"
    bindfs "${MEMBERS[1]}.real" "${MEMBERS[1]}"
    fill_pool
    wait_until_filed 0 1 2 3
    mount --mkdir -t tmpfs -o size=256M disk successor
    assert_exit 0 hadafs replace "$MNT" "${MEMBERS[0]}" "$WORK/successor"
    MEMBERS[0]=$WORK/successor
    wait_until_filed 0
    assert_survives_unplugged 2 3
}

no_room_for_buckets() {
    step "where no bucket can be made, shards stay loose and the member stays healthy"
    new_ram_members 4 256M
    mkdir elsewhere
    create_pool --segment-size 1024
    ln -s "$WORK/elsewhere" "${MEMBERS[0]}/shards"
    mount_pool
    put first 3M
    wait_until 30 grep -q 'stay in its top directory' "$LOG"
    wait_until_filed 1 2 3
    assert_eq "$(ls elsewhere)" "" "what the link leads to"
    assert_survives_unplugged 2 3
}

run_cases mount_lists_no_bucket deleted_shards_come_back scrub_heals_in_place member_is_deleted_and_rebuilt \
    space_comes_back behind_bindfs no_room_for_buckets
