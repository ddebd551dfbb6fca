#!/bin/bash
# A pool with more members than shards uses them all, whatever their sizes, and works around one that is full or away.
# seconds: 20
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

SEGMENT=$MIB

# make_members SIZE...: in MiB.
make_members() {
    ! is_mounted || unmount_pool
    new_ram_members 1 "$1M"
    shift
    more_ram_members "${@/%/M}"
}

# prepare SIZE...: mounts a new pool at 4+2.
prepare() {
    make_members "$@"
    create_pool --data 4 --segment-size "$SEGMENT"
    mount_pool
}

available() { df -B1 --output=avail "$MNT" | tail -n 1; }

# bound K M SIZE...: the user bytes that fit on members of that many MiB, after their reserve: k x, for the largest x
# with sum(min(room, x)) >= (k + m) x. The reserve is for the cleaner, three journals and a checkpoint.
bound() {
    awk -v k="$1" -v m="$2" -v sizes="${*:3}" -v segment="$SEGMENT" -v mib="$MIB" 'BEGIN {
        n = split(sizes, size); least = size[1]; shard = segment / k
        for (i = 1; i <= n; i++) if (size[i] < least) least = size[i]
        for (i = 1; i <= n; i++) {
            cleaner = size[i] * mib / 50 > 3 * shard ? size[i] * mib / 50 : 3 * shard
            room[i] = size[i] * mib - cleaner - 3 * least * mib / 64 - shard
        }
        for (stride = 2 ^ 40; stride >= 1; stride /= 2) {
            sum = 0
            for (i = 1; i <= n; i++) sum += room[i] < x + stride ? room[i] : x + stride
            if (sum >= (k + m) * (x + stride)) x += stride
        }
        printf "%.0f", k * x
    }'
}

# fill NAME: fills the pool with that file, which is as long as df promised. Sets FITTED.
fill() {
    local promised
    promised=$(available)
    assert_fails "no space left" dd if=/dev/zero of="$MNT/$1" bs=64K
    sync "$MNT/$1"
    FITTED=$(stat -c %s "$MNT/$1")
    OF_PROMISED=$(ratio "$FITTED" "$promised")
    assert_ge "$OF_PROMISED" 0.97 "what fitted over what df promised"
    assert_le "$OF_PROMISED" 1.03 "what fitted over what df promised"
}

# assert_fills K M SIZE...
assert_fills() {
    local share indexes
    make_members "${@:3}"
    create_pool --data "$1" --parity "$2" --segment-size "$SEGMENT"
    mount_pool
    put data 4M
    fill zeros
    share=$(ratio "$FITTED + 4 * $MIB" "$(bound "$@")")
    measured "$1+$2 on ${*:3} MiB: $share of the bound fitted, and $OF_PROMISED of what df promised"
    assert_ge "$share" 0.95 "what fitted over the bound"
    assert_status '.state == "healthy"'
    rm "$MNT/zeros"
    # The largest, which hold the most.
    indexes=("${!MEMBERS[@]}")
    assert_can_spare "${indexes[@]: -$2}"
}

unequal_members_fill() {
    assert_fills 4 2 24 24 24 24 32 32 48 48
    assert_fills 2 2 24 24 32 48 128
    assert_fills 4 3 24 24 24 32 32 32 48 48 48
}

# assert_waste TEXT UNUSABLE LACKING: it gives those figures, in MiB, less the little that the pool's own files take.
assert_waste() {
    local pattern='([0-9.]+) MiB of the largest members cannot be used.* Adding ([0-9.]+) MiB'
    [[ $1 =~ $pattern ]] || fail "no word of unusable space in: $1"
    set -- "${BASH_REMATCH[@]:1}" "$2" "$3"
    assert_le "$(ratio "($1 - $3) ^ 2" 1)" 1 "the squared error of $1 MiB unusable"
    assert_le "$(ratio "($2 - $4) ^ 2" 1)" 4 "the squared error of $2 MiB lacking"
}

unusable_space_is_named() {
    make_members 16 16 16 48
    assert_exit 0 hadafs create "${MEMBERS[@]}"
    assert_waste "$OUTPUT" 32 96
    assert_waste "$(hadafs status "${MEMBERS[0]}")" 32 96
    mount_pool
    assert_waste "$(hadafs status "$MNT")" 32 96
    assert_status '[.members[].unusable_bytes > 0] == [false, false, false, true]'

    more_ram_members 48M
    assert_waste "$(hadafs add --dry-run "$MNT" "${ADDED[@]}")" 48 48
    assert_waste "$(hadafs add "$MNT" "${ADDED[@]}")" 48 48

    step "adding what was asked for ends the waste"
    more_ram_members 48M
    assert_exit 0 hadafs add "$MNT" "${ADDED[@]}"
    assert_lacks "$OUTPUT $(hadafs status "$MNT")" "cannot be used"
    assert_status '.lacking_bytes == 0 and all(.members[]; .unusable_bytes == 0)'

    make_members 16 16 16 16 20
    assert_exit 0 hadafs create --data 2 "${MEMBERS[@]}"
    assert_lacks "$OUTPUT" "cannot be used"
}

has_available() { (($(available) >= $1)); }

# assert_grows INDEX SIZE...: once that member of a full pool has grown, the pool holds what these sizes allow.
assert_grows() {
    local sizes=("${@:2}") before least
    put data 4M
    fill first
    before=$((FITTED + 4 * MIB))
    mount -o "remount,size=${sizes[$1]}M" "${MEMBERS[$1]}.real"
    least=$(($(bound 4 2 "${sizes[@]}") * 95 / 100 - before))
    assert_ge "$least" $((4 * MIB)) "the gain to look for"
    wait_until 60 has_available "$least"
    wait_status '.rebalance.running | not'
    fill second
    assert_ge "$FITTED" "$least" "what fitted afterwards"
    assert_same expected/data "$MNT/data"
}

member_grows() {
    prepare 24 24 24 24 24 16
    assert_grows 5 24 24 24 24 24 24
    step "in a wider pool, where shards must move first"
    prepare 24 24 24 24 24 24 24 12
    assert_grows 7 24 24 24 24 24 24 24 28
}

one_member_is_full() {
    prepare 24 24 24 24 24 24 24
    put before 8M
    sync "$MNT"
    # No pause, so that the writer is under way before hadafs has measured the space again.
    assert_fails "no space left" dd if=/dev/zero of="${MEMBERS[3]}/other" bs=64K
    put during 24M
    remount_pool
    put after 8M
    remount_pool
    assert_status '.can_lose == 2 and all(.members[]; .missing_bytes == 0)'
    assert_can_spare 0 1
}

new_segments_avoid_an_absent_member() {
    prepare 24 24 24 24 24 24 24
    unplug 2
    wait_status "$(member 2).state != \"healthy\""
    put data 12M
    unmount_pool
    assert_eq "$(find "${MEMBERS[@]}" -name 'shard-*' -printf '%f\n' | sed 's/-[0-9]*$//' | sort | uniq -c |
        awk '{ print $1 }' | sort -u)" 6 "the number of shards of each segment"
    step "it comes back with none of them, and two others can go"
    plug 2
    mount_pool
    wait_healthy
    assert_can_spare 0 5
}

hot_spare() {
    prepare 24 24 24 24 24 24 24
    put data 16M
    remount_pool -o spare_delay=1
    holds 2 'shard-*' || fail "the member has nothing to regenerate"
    unplug 2
    wait_status "$(member 2).role == \"out\" and .can_lose == 2"
    assert_status '.rebalance.moved_bytes > 0'
    put meanwhile 2M
    assert_can_spare 0 5
    put degraded 1M

    step "all three come back"
    plug 0 5 2
    remount_pool
    wait_status '.state == "healthy" and all(.members[]; .role == "active")'
    put afterwards 8M
    wait_status "$(member 2).used_bytes > 2 * $MIB"
    assert_exit 0 hadafs scrub "$MNT"
    assert_status '.scrub.damaged_files == 0'
    assert_can_spare 1 3
}

# read_from INDEX: the bytes that the traced daemon read from that member's shards.
read_from() {
    awk -v shards="<${MEMBERS[$1]}/shard-" 'index($0, shards) { n += $NF } END { printf "%.0f", n }' trace.*
}

rebuild_reads_from_all() {
    local index tracer asked rebuilt share shares=
    prepare 24 24 24 24 24 24 24 24 24
    put data 96M
    unmount_pool
    find "${MEMBERS[4]}" -mindepth 1 -delete
    mount_pool -o rebuild=manual
    strace -ff -y -s 0 -e trace=pread64,preadv,preadv2,read,readv -o trace -p "$DAEMON" 2>strace.log &
    tracer=$!
    wait_until 10 grep -q attached strace.log
    asked=$(daemon_io rchar)
    rebuild_pool
    asked=$(($(daemon_io rchar) - asked)) rebuilt=$(shard_bytes 4)
    kill -INT "$tracer"
    wait "$tracer" || true
    assert_ge "$(ratio "$asked" "$rebuilt")" 2.45 "the bytes read per byte rebuilt"
    assert_le "$(ratio "$asked" "$rebuilt")" 2.55 "the bytes read per byte rebuilt"
    # An even spread is 0.125 each, and five fixed helpers would give 0.2 or nothing.
    for index in 0 1 2 3 5 6 7 8; do
        share=$(ratio "$(read_from "$index")" "$asked")
        assert_ge "$share" 0.07 "member $index's part of the reads"
        assert_le "$share" 0.18 "member $index's part of the reads"
        shares+=" $share"
    done
    measured "a rebuild at 4+2 on nine members read $(ratio "$asked" "$rebuilt") bytes for each, in parts of$shares"
    assert_can_spare 0 1
}

run_cases unequal_members_fill unusable_space_is_named member_grows one_member_is_full \
    new_segments_avoid_an_absent_member hot_spare rebuild_reads_from_all
