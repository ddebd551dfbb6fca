#!/bin/bash
# Members come back after the pool has gone on without them, and what only they have is kept and offered.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# Keeps the present files in "older", and gives "photos" new contents in new segments.
save_photos_again() {
    rm -rf older
    cp -a expected older
    mount_pool
    put draft 2M
    for top in expected "$MNT"; do mv "$top/draft" "$top/photos"; done
    unmount_pool
}

assert_older_state_is_offered() {
    assert_exit 1 hadafs mount "${MEMBERS[@]}" "$MNT"
    assert_extracts older --state older
    mount_pool -o state=older
    assert_same older "$MNT"
    remount_pool
    assert_same older "$MNT"
    unmount_pool
}

older_half_that_was_mounted() {
    step "at 2+2, the older half is still offered after it was mounted and only read"
    new_ram_members 4 64M
    create_pool --segment-size 1M
    mount_pool
    put photos 2M
    unmount_pool
    unplug 0 1
    save_photos_again
    unplug 2 3
    plug 0 1
    mount_pool
    assert_same older "$MNT"
    unmount_pool
    plug 2
    assert_older_state_is_offered
}

backup_that_was_mounted() {
    local index
    step "at 4+2, a restored backup is still offered after it was mounted and only read"
    new_ram_members 6 64M
    create_pool --segment-size 1M
    mount_pool
    put photos 2M
    unmount_pool
    mkdir -p backup
    for index in {0..3}; do cp -a "${MEMBERS[index]}.real" "backup/$index"; done
    save_photos_again
    for index in {0..3}; do
        find "${MEMBERS[index]}" -mindepth 1 -delete
        cp -a "backup/$index/." "${MEMBERS[index]}"
    done
    unplug 4 5
    mount_pool -o noatime
    assert_same older "$MNT"
    unmount_pool
    plug 4 5
    assert_older_state_is_offered
}

one_commit_after_a_replacement() {
    step "at 2+2, a commit outlives an idle mount of two members that were replaced"
    new_ram_members 4 64M
    create_pool --segment-size 1M
    mount_pool
    put file 512K
    remount_pool -o noatime
    unplug 2 3
    wait_state unmounted 2 3
    assert_exit 3 hadafs replace "$MNT" "${MEMBERS[2]}" "$WORK/new2"
    assert_exit 0 hadafs replace "$MNT" "${MEMBERS[3]}" "$WORK/new3"
    wait_healthy
    random_file expected/file 512K
    dd if=expected/file of="$MNT/file" bs=1M conv=notrunc,fsync status=none
    unmount_pool
    unplug 0 1
    plug 2 3
    mount_pool
    unmount_pool
    plug 0 1
    mount_dirs "${MEMBERS[@]}" "$WORK/new2" "$WORK/new3"
    assert_same expected "$MNT"
    unmount_pool
}

full_member_returns() {
    local back free_kib
    step "at 2+2, a member that returns nearly full keeps its journal until it has the shards"
    new_ram_members 4 64M
    create_pool --segment-size 4M
    mount_pool
    put note 200K
    find_journal
    back=${HOLDERS[0]}
    unplug "${OTHERS[0]}" "$back"
    wait_state unmounted "${OTHERS[0]}" "$back"
    put other 1K
    unmount_pool
    # There is room for the pages and a root, but not for a shard.
    free_kib=$(df -k --output=avail "${MEMBERS[back]}.real" | tail -1)
    mount -o "remount,size=$((64 * KIB - free_kib + 64))K" "${MEMBERS[back]}.real"
    plug "$back"
    mount_pool
    wait_state full "$back"
    sleep 2
    unmount_pool
    plug "${OTHERS[0]}"
    unplug "${HOLDERS[@]:1}"
    rm expected/other
    assert_extracts expected --state older
}

three_hidden_members() {
    local index before
    step "the cleaner rests while stand-ins lack what three hidden originals have"
    new_ram_members 6 64M
    create_pool --segment-size 1M
    mount_pool
    mkdir expected
    head -c 8M /dev/urandom | split -d -a 3 -b 64K - expected/piece
    cp expected/piece* "$MNT"
    remount_pool -o rebuild_delay=0,rebuild_rate=1M,noatime
    for index in 0 1; do cover "$index" size=64M; done
    for index in 0 1; do wait_until 30 holds "$index" 'root-*'; done
    rm {expected,"$MNT"}/piece??[1-9]
    sync "$MNT"
    cover 2 size=64M
    wait_until 30 holds 2 'root-*'
    before=$(names 3 'shard-*')
    wait_until 60 status_is '.rebuild.running == false'
    # The cleaner would begin within this time.
    sleep 5
    unmount_pool
    assert_eq "$(names 3 'shard-*')" "$before" "the list of shards"
    unplug 0 1 2
    mount_pool
    assert_same expected "$MNT"
    unmount_pool
}

run_cases older_half_that_was_mounted backup_that_was_mounted one_commit_after_a_replacement full_member_returns \
    three_hidden_members
