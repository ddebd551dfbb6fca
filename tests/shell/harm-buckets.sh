#!/bin/bash
# A bucket lacks what its name stands for, or cannot be used. Nothing is decided on the strength of the name.
# seconds: 60
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# new_small_pool SIZE: an unmounted 2+2 pool with a file "first" of that size, whose older shards are filed.
new_small_pool() {
    new_ram_members 4 200M
    create_pool --segment-size 1024
    mount_pool
    put first "$1"
    put_and_file second 3M
}

put_and_file() {
    put "$@"
    wait_until_filed 0 1 2 3
    unmount_pool
}

# A bucket may go while it is being listed.
has_at_most_shards() { (($({ find "${MEMBERS[$1]}" -name 'shard-*' 2>/dev/null || true; } | wc -l) <= $2)); }

older_state_beside_a_thin_bucket() {
    local index
    step "a restored backup is offered when the newest state lacks shards only inside a bucket"
    new_ram_members 4 64M
    create_pool --segment-size 1024
    mount_pool
    put file 1M
    unmount_pool
    cp -a expected older
    for index in 0 1; do cp -a "${MEMBERS[index]}.real" "backup$index"; done
    mount_pool
    rm "$MNT/file"
    put_and_file file 3M
    for index in 0 1; do
        find "${MEMBERS[index]}" -mindepth 1 -delete
        cp -a "backup$index/." "${MEMBERS[index]}"
        mount -o remount,size=9M "${MEMBERS[index]}.real"
    done
    filed_shards 2 | sed -n '1000,$p' | xargs rm
    assert_fails 'older state' hadafs mount "${MEMBERS[@]}" "$MNT"

    step "it is kept even if the user goes on with the newest, and its members are short of room"
    mount_pool -o state=newest
    wait_status '.unchecked_buckets == 0'
    # The sweeper would begin within this time.
    sleep 3
    unmount_pool
    assert_extracts older --state older
}

unusable_bucket() {
    local buckets
    step "a bucket that was moved away and linked is regenerated, and so are the shards that a later one lacks"
    new_small_pool 2M
    buckets=("${MEMBERS[0]}"/shards/*)
    find "${buckets[1]}" -type f | sed -n 1,500p | xargs rm
    mv "${buckets[0]}" moved
    ln -s "$WORK/moved" "${buckets[0]}"
    : >"$LOG"
    mount_pool
    rebuild_pool
    assert_lacks "$(<"$LOG")" 'lost member'
    # A listing could see a shard twice while it is being filed.
    unmount_pool
    assert_eq "$(names 0 'shard-*' | wc -l)" "$(names 1 'shard-*' | wc -l)" "the number of shards"
    unplug 2 3
    assert_extracts expected
}

forbidden_bucket() {
    step "a bucket with another owner shows as denied, until that is corrected"
    new_small_pool 8K
    chown 1234 "${MEMBERS[0]}"/shards/*
    : >"$LOG"
    setpriv --bounding-set=-dac_override,-dac_read_search,-fowner "$HADAFS" mount -f "${MEMBERS[@]}" "$MNT" >>"$LOG" 2>&1 &
    DAEMON=$!
    wait_until 60 daemon_answers
    wait_state denied 0
    wait_status '.unchecked_buckets == 1 and .can_lose == 1'
    assert_same expected "$MNT"
    chown 0 "${MEMBERS[0]}"/shards/*
    wait_status '.state == "healthy" and .unchecked_buckets == 0'
    assert_lacks "$(<"$LOG")" 'lost member'
    unmount_pool
}

named_copy_has_the_shards() {
    local index
    step "extract reads from a copy of a member what three members' buckets lack"
    new_small_pool 8K
    cp -a "${MEMBERS[0]}.real" copy
    for index in 0 1 2; do filed_shards "$index" | sed -n 1,10p | xargs rm; done
    MEMBERS+=("$WORK/copy")
    assert_extracts expected
}

deleting_beside_lost_data() {
    local index
    step "a large deletion frees all its shards, although another file is beyond repair"
    new_small_pool 8K
    mount_pool
    put_and_file large 20M
    for index in 0 1 2; do rm "$(filed_shards "$index" | sed -n 2p)"; done
    mount_pool
    wait_status '.unchecked_buckets == 0'
    rm "$MNT/large"
    wait_until 60 has_at_most_shards 3 3200
    kill_daemon
    umount "$MNT"
}

backup_merged_over_a_member() {
    local shard
    step "loose copies of filed shards go, and one that was cut short hides nothing"
    new_small_pool 8K
    filed_shards 0 | xargs cp -t "${MEMBERS[0]}"
    shard=${MEMBERS[0]}/$(basename "$(filed_shards 0 | sed -n 5p)")
    : >"$shard"
    mount_pool
    wait_until 30 has_at_most_shards 0 $(($(names 1 'shard-*' | wc -l) + 1))
    unmount_pool
    unplug 1 2
    assert_extracts expected
}

a_bad_filed_shard_hides_no_good_one() {
    local index file
    step "three of a segment's four filed shards rot, and each has a good twin at the top of its member"
    ! is_mounted || unmount_pool
    new_ram_members 4 96M
    create_pool --segment-size 1024
    mount_pool
    put_and_file data 3M
    for index in 0 1 2; do
        file=$(filed_shards "$index" | sed -n 100p)
        cp "$file" "${MEMBERS[index]}"
        random_file "$file" "$(stat -c %s "$file")"
    done
    assert_extracts expected
    mount_pool
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub.damaged_files == 3'
    assert_can_spare 2 3
    unmount_pool
}

run_cases older_state_beside_a_thin_bucket unusable_bucket forbidden_bucket named_copy_has_the_shards \
    deleting_beside_lost_data backup_merged_over_a_member a_bad_filed_shard_hides_no_good_one
