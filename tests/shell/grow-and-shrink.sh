#!/bin/bash
# One pool goes from four members at 2+2 to nine of three sizes at 6+3, and back to six at 4+2, under a writer that
# verifies. In the middle of each step the daemon is killed twice, and a member is lost.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# At this rate no step can end before the test lets it.
SLOW=rebuild_rate=64K,rebuild_delay=0
FAST=rebuild_delay=0

## The writer. A file is in "pending" until the pool has promised to keep it, and then in "expected".

write_one() {
    random_file "pending/$1" $((1 + RANDOM * 6)) &&
        dd if="pending/$1" of="$MNT/next" bs=64K conv=fsync status=none &&
        mv "$MNT/next" "$MNT/live/$1" &&
        sync "$MNT/live" &&
        mv "pending/$1" "expected/live/$1"
}

verify_one() {
    dd if="$MNT/live/$1" of=read-back bs=1M iflag=direct status=none || return
    cmp read-back "expected/live/$1" || fail "live/$1 is not what was written"
}

writer() {
    local name
    until [[ -e stop ]]; do
        name=$((RANDOM % 16))
        if ! { write_one "$name" && verify_one "$name" && verify_one $((RANDOM % 16)); }; then
            [[ -e killed ]] || fail "the writer got an error"
            return
        fi
        echo >>written
        sleep 0.1
    done
}

written() { wc -l <written; }

has_written() {
    is_running "$WRITER" || fail "the writer has ended"
    (($(written) >= $1))
}

writer_goes_on() { wait_until 60 has_written $(($(written) + 2)); }

stop_writer() {
    touch stop
    wait "$WRITER" || fail "the writer ended with status $?"
}

crash() {
    touch killed
    kill_daemon
    stop_writer
}

# settle_pending TREE: a write that a crash interrupted may have taken effect, but only in full.
settle_pending() {
    local file
    for file in pending/*; do
        if cmp -s "$file" "$1/live/${file#*/}"; then cp "$file" expected/live; fi
    done
    rm -f "$1/next"
}

# start OPTIONS: mounts, compares everything while no cache can answer, and starts the writer.
start() {
    mount_pool -o "$1"
    settle_pending "$MNT"
    rm -f pending/* stop killed
    assert_same expected "$MNT"
    writer 2>>writer.log &
    WRITER=$!
}

## The steps

# assert_spares COUNT VICTIM: the files are all there with that many members away, VICTIM among them.
assert_spares() {
    local index away=()
    for index in "${!MEMBERS[@]}"; do
        if ((index != $2 && ${#away[@]} < $1 - 1)); then away+=("$index"); fi
    done
    unplug "${away[@]}"
    rm -rf extracted
    assert_exit 0 hadafs extract --to extracted "${MEMBERS[@]}"
    plug "${away[@]}"
    settle_pending extracted
    assert_same expected extracted
}

# swap_disk INDEX: a blank disk of the same size takes the place of one that is unplugged.
swap_disk() {
    local disk=${MEMBERS[$1]}.real size
    size=$(df -B1 --output=size "$disk" | tail -n 1)
    umount --lazy "$disk"
    mount -t tmpfs -o "size=$((size))" disk "$disk"
    plug "$1"
}

# change JOB VICTIM COMMAND...: takes a step, which status reports under JOB. Member VICTIM is lost for good, and
# gets a blank disk unless it is the one that is being removed.
change() {
    local job=$1 victim=$2 command
    local is_under_way=".$job.remaining_bytes > 0" has_moved=".$job | .running and .moved_bytes > 0"
    shift 2
    step "${*//"$WORK"\//}, losing member $victim"
    start "$SLOW"
    "$HADAFS" "$@" >command.log 2>&1 &
    command=$!
    wait_status "$has_moved"
    writer_goes_on
    assert_status "$is_under_way"
    crash
    if wait "$command"; then fail "the command claims success, and the step was under way"; fi

    start "$SLOW"
    wait_status "$has_moved"
    holds "$victim" 'shard-*' || fail "member $victim has nothing to lose"
    unplug "$victim"
    wait_status "$(member "$victim").state != \"healthy\""
    writer_goes_on
    assert_same expected/old "$MNT/old"
    assert_status "$is_under_way"
    crash
    assert_spares 2 "$victim"

    start "$FAST"
    if [[ ${*: -1} != "${MEMBERS[victim]}" || $1 != remove ]]; then swap_disk "$victim"; fi
    wait_status ".state == \"healthy\" and all(.members[]; .role == \"active\" and (.leaving | not))
        and (.$job | . == null or (.remaining_bytes == 0 and (.running | not)))"
    writer_goes_on
    stop_writer
    assert_same expected "$MNT"
}

# assert_shape MEMBERS K M: of the mounted pool, which it unmounts.
assert_shape() {
    assert_status "(.members | length) == $1 and .data_shards == $2 and .parity_shards == $3"
    wait_status ".can_lose == $3"
    unmount_pool
}

new_ram_members 4 48M
create_pool --segment-size 192K
mount_pool
mkdir -p pending {expected,"$MNT"}/{old,live}
touch written
for name in {0..11}; do put "old/$name" $((MIB + RANDOM)); done
for name in {0..15}; do put "live/$name" $((1 + RANDOM)); done
assert_shape 4 2 2

more_ram_members 64M 64M 64M 80M 80M
change rebalance 1 add --wait "$MNT" "${ADDED[@]}"
assert_status "all(.members[]; .used_bytes > $MIB)"
assert_shape 9 2 2

change reshape 5 reshape --data 6 --parity 3 "$MNT"
assert_shape 9 6 3
unplug 0 4 8
assert_extracts expected
plug 0 4 8

change reshape 2 reshape --data 4 --parity 2 "$MNT"
assert_shape 9 4 2

# remove LEAVER VICTIM
remove() {
    change rebalance "$2" remove "$MNT" "${MEMBERS[$1]}"
    assert_status "[$(member "$1")] == []"
    unset "MEMBERS[$1]"
    assert_shape ${#MEMBERS[@]} 4 2
}
remove 8 7
remove 4 4
remove 0 3

step "scrub, and every pair away"
mount_pool
assert_exit 0 hadafs scrub "$MNT"
assert_status '.scrub | .checked_bytes > 0 and .damaged_files == 0 and .lost_bytes == 0'
unmount_pool
for first in "${!MEMBERS[@]}"; do
    for second in "${!MEMBERS[@]}"; do
        ((first < second)) || continue
        unplug "$first" "$second"
        mount_pool -o ro
        assert_same expected "$MNT"
        unmount_pool
        plug "$first" "$second"
    done
done
measured "the writer wrote and verified $(written) files"
