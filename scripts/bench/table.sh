# The rows of the side-by-side table. Each makes what it needs, so any can run alone, and checks its data.
# shellcheck shell=bash

SOURCES=$WORK/sources # in memory
RANDOM_SECONDS=2
REPEATS=3 # of a short operation, within a round
LINK_BYTES_PER_SECOND=100000000

make_sources() {
    mkdir "$SOURCES"
    mount -t tmpfs sources "$SOURCES"
    # Random bytes with a checksum in every 4 KiB, which lets fio check each random read as it goes.
    fio --name=source --filename="$SOURCES/big" --size="${SIZE_MIB}M" --rw=write --bs=4k \
        --verify=crc32c --do_verify=0 --verify_state_save=0 >/dev/null
    tar -C "$SOURCE_TREE" -cf "$SOURCES/tree.tar" .
    mkdir "$SOURCES/tree"
    tar -C "$SOURCES/tree" -xf "$SOURCES/tree.tar"
}

# Whether $FS runs this row. Some are for hadafs alone, and some for btrfs but no other peer.
has_row() {
    case $1 in
    degraded | parallel | link | latency | write-2+2 | full) [[ $FS == hadafs ]] ;;
    interleaved | pieces-* | overwritten) [[ $FS == hadafs ]] ;;
    cached-write) [[ $FS == hadafs && ! $BASELINE ]] ;;
    sqlite | copy | *-gone | rebuild) [[ $FS == hadafs || $FS == btrfs ]] ;;
    esac
}

run_table() {
    local row fresh=() aged=() apart=()
    for row in $TABLE_ROWS; do
        has_row "$row" || continue
        case $row in
        interleaved | pieces-* | overwritten) aged+=("$row") ;;
        write-2+2 | full) apart+=("$row") ;; # These make their own pools.
        *) fresh+=("$row") ;;
        esac
    done
    run_in_one_pool "${fresh[@]}"
    run_in_one_pool "${aged[@]}"
    for row in "${apart[@]}"; do "row_${row//-/_}"; done
}

# run_in_one_pool ROW...
run_in_one_pool() {
    local row
    (($#)) || return 0
    start_with_disks $((2 * SIZE_MIB + 2048))
    GONE=0
    for row; do "row_${row//-/_}"; done
    fs detach
    fs stop
}

# both_ways A B: prints A B B A, so that a drift in the machine's speed cancels. Every other round begins with B.
both_ways() { if ((ROUND % 2)); then echo "$2 $1 $1 $2"; else echo "$1 $2 $2 $1"; fi; }

# go_cold [COMMAND...]: remounts with every cache empty, and runs the command while unmounted.
go_cold() {
    fs detach
    "$@"
    drop_caches
    fs attach
}

# go_cold_read_only [COMMAND...]: go_cold for hadafs, with a mount that writes to no member.
go_cold_read_only() {
    # shellcheck disable=SC2034 # `hadafs_attach` reads it.
    local HADAFS_OPTIONS=(-o ro)
    go_cold "$@"
}

drop_caches() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
    # Put the programs back in the cache, so that loading them is not measured.
    cat "$HADAFS" /bin/{cp,dd,find,rm,sync} >/dev/null
}

# run_fio DIRECTION OPTIONS...: sets IOPS and OPERATIONS.
run_fio() {
    fio --name=bench --ioengine=psync --bs=4k --fallocate=none --verify=crc32c --verify_state_save=0 \
        --verify_fatal=1 --output-format=json --output=fio.json "${@:2}"
    read -r IOPS OPERATIONS < <(jq -r ".jobs[0].$1 | \"\(.iops) \(.total_ios)\"" fio.json)
    ((OPERATIONS > 0)) || fail "fio did nothing"
}

write_big() { dd if="$SOURCES/big" of="$MNT/${1:-big}" bs=1M conv=fsync status=none; }
need_big() { [[ -e $MNT/big ]] || write_big; }
check_big() { cmp "$SOURCES/big" "$MNT/big"; }

# Clock ticks that the whole machine has worked, so that the kernel's threads count.
worked_ticks() {
    local user nice system interrupts soft_interrupts
    read -r _ user nice system _ _ interrupts soft_interrupts _ </proc/stat
    echo $((user + nice + system + interrupts + soft_interrupts))
}
TICKS_PER_SECOND=$(getconf CLK_TCK)

# stream FIGURE COMMAND...: records the speed of a command that moves the big file, and its processor time.
stream() {
    local ticks
    ticks=$(worked_ticks)
    timed "${@:2}"
    ticks=$(($(worked_ticks) - ticks))
    record "$1" "$(ratio "$SIZE_MIB" "$ELAPSED")"
    # Less than a tick counts as one.
    record "$1-cpu" "$(ratio "$((ticks ? ticks : 1)) * 1024" "$TICKS_PER_SECOND * $SIZE_MIB")"
}

# stream_in FIGURE, stream_out FIGURE
stream_in() { stream "$1" write_big; }
stream_out() {
    stream "$1" dd if="$MNT/big" of=/dev/null bs=1M status=none
    check_big
}

# random_reads FIGURE: no block twice, and few enough that the file stays cold.
random_reads() {
    run_fio read --filename="$MNT/big" --rw=randread --runtime="$RANDOM_SECONDS" --io_size="$((SIZE_MIB / 8))M"
    record "$1" "$IOPS"
}

row_write() {
    stream_in write
    [[ " $TABLE_ROWS" == *" read "* ]] || check_big
}

row_read() {
    local repeat
    need_big
    for ((repeat = 0; repeat < REPEATS; repeat++)); do
        go_cold
        stream_out read
    done
}

# Healthy and with two members gone, in turn. They are only hidden, and a read-only pool has nothing to catch up on.
row_degraded() {
    local side
    need_big
    for side in $(both_ways healthy degraded); do
        if [[ $side == healthy ]]; then go_cold_read_only; else go_cold_read_only hide_two; fi
        stream_out "read-$side"
        assert_status ".state == \"$side\""
        if [[ $side == degraded ]]; then unplug 0 1; fi
    done
    remount_pool
}

hide_two() {
    cover 0 ro
    cover 1 ro
}

# Each shape has a new pool, on disks that are large enough for segments of the default size.
row_write_2+2() {
    local shape shapes=(2+2 4+2) MEMBER_COUNT
    if ((ROUND % 2)); then shapes=(4+2 2+2); fi
    for shape in "${shapes[@]}"; do
        # shellcheck disable=SC2034 # `new_devices` reads it.
        MEMBER_COUNT=$((shape))
        start_with_disks $((SIZE_MIB + 8192))
        stream_in "write-$shape"
        check_big
        fs detach
        fs stop
    done
}

# btrfs would share the blocks and copy nothing. The option that forbids that also turns off copy_file_range.
copy_big() {
    local reflink=auto
    if [[ $FS == btrfs ]]; then reflink=never; fi
    cp --reflink="$reflink" "$MNT/big" "$MNT/scratch"
    sync "$MNT/scratch"
}

row_copy() {
    need_big
    go_cold
    stream copy copy_big
    cmp "$SOURCES/big" "$MNT/scratch"
    rm "$MNT/scratch"
}

row_random_read() {
    need_big
    go_cold
    random_reads random-read
}

# in_parts COUNT write|read: moves the big file's bytes as COUNT files at once.
in_parts() {
    local part pids=() mib=$((SIZE_MIB / $1))
    for ((part = 0; part < $1; part++)); do
        if [[ $2 == write ]]; then
            dd if="$SOURCES/big" of="$MNT/part$part" bs=1M skip=$((part * mib)) count="$mib" conv=fsync status=none &
        else
            dd if="$MNT/part$part" of=/dev/null bs=1M status=none &
        fi
        pids+=($!)
    done
    for part in "${pids[@]}"; do wait "$part"; done
}

row_parallel() {
    local count
    for count in 1 4; do
        go_cold
        timed in_parts "$count" write
        record "writers-$count" "$(ratio "$SIZE_MIB" "$ELAPSED")"
        go_cold
        timed in_parts "$count" read
        record "readers-$count" "$(ratio "$SIZE_MIB" "$ELAPSED")"
        cat "$MNT"/part? | cmp "$SOURCES/big"
        rm "$MNT"/part?
    done
}

# timed_writes FIGURE FIO OPTIONS...: writes for a fixed time, and remounts so that the blocks can be checked.
SCRATCH=(--filename="$MNT/scratch" --size="$((SIZE_MIB / 2))M" --randseed=7)
timed_writes() {
    run_fio write "${SCRATCH[@]}" "${@:2}" --runtime="$RANDOM_SECONDS" --end_fsync=1 --do_verify=0
    record "$1" "$IOPS"
    fs detach
    fs attach
}

row_random_write() {
    # Bytes without fio's checksums, so that a lost write is noticed.
    dd if="$SOURCES/big" of="$MNT/scratch" bs=1M skip=1 iflag=skip_bytes count=$((SIZE_MIB / 2)) conv=fsync status=none
    go_cold
    timed_writes random-write --rw=randwrite
    # Reading it in order first spares the check a seek for each block.
    cat "$MNT/scratch" >/dev/null
    run_fio read "${SCRATCH[@]}" --rw=randwrite --number_ios="$OPERATIONS" --verify_only --invalidate=0
    rm "$MNT/scratch"
}

# small_writes FIGURE
small_writes() {
    local mib=$((SIZE_MIB / 8))
    go_cold
    timed dd if="$SOURCES/big" of="$MNT/scratch" bs=4k count=$((mib * 256)) conv=fsync status=none
    record "$1" "$(ratio "$mib" "$ELAPSED")"
    head -c "${mib}M" "$SOURCES/big" | cmp - "$MNT/scratch"
    rm "$MNT/scratch"
}

row_small_write() { small_writes small-write; }

# Each later row begins with a new mount, which has the default options again.
row_cached_write() {
    # shellcheck disable=SC2034 # `hadafs_attach` reads it.
    local HADAFS_OPTIONS=(-o writeback_cache)
    small_writes cached-write
}

row_fsync() {
    go_cold
    timed_writes fsync --rw=write --fsync=1
    assert_eq "$(stat -c %s "$MNT/scratch")" $((OPERATIONS * 4096)) "the file's size"
    run_fio read --filename="$MNT/scratch" --rw=read
    rm "$MNT/scratch"
}

COMMITS=(python3 -B "$ROOT/scripts/bench/commits.py")

row_sqlite() {
    local figures
    go_cold
    figures=$("${COMMITS[@]}" run "$MNT/database" "$RANDOM_SECONDS")
    record sqlite "${figures% *}"
    fs detach
    fs attach
    "${COMMITS[@]}" check "$MNT/database" "${figures#* }"
    rm "$MNT"/database*
}

# A copy of the tree for each repeat.
mapfile -t TREES < <(seq -f "$MNT/tree%g" "$REPEATS")

# untar DIR
untar() {
    mkdir "$1"
    tar -C "$1" -xf "$SOURCES/tree.tar"
    fs sync
}

need_trees() {
    local tree
    for tree in "${TREES[@]}"; do [[ -e $tree ]] || untar "$tree"; done
}

row_untar() {
    local tree
    for tree in "${TREES[@]}"; do
        go_cold
        timed untar "$tree"
        record untar "$ELAPSED"
        assert_same "$SOURCES/tree" "$tree"
    done
}

row_find() {
    local tree
    need_trees
    for tree in "${TREES[@]}"; do
        go_cold
        timed find "$tree" -ls >"$SOURCES/listing"
        record find "$ELAPSED"
        assert_eq "$(wc -l <"$SOURCES/listing")" "$(find "$SOURCES/tree" | wc -l)" "the number of entries"
    done
}

# remove_tree DIR
remove_tree() {
    rm -rf "$1"
    fs sync
}

row_remove() {
    local tree
    need_trees
    for tree in "${TREES[@]}"; do
        go_cold
        timed remove_tree "$tree"
        record remove "$ELAPSED"
        [[ ! -e $tree ]] || fail "the tree is still there"
    done
}

lose_up_to() {
    for (( ; GONE < $1; GONE++)); do fs lose "$GONE"; done
}

# cold_without COUNT: a cold mount that holds only the big file, with that many members gone.
cold_without() {
    need_big
    rm -rf "${TREES[@]}"
    go_cold lose_up_to "$1"
}

row_read_1_gone() {
    cold_without 1
    stream_out read-1-gone
}

row_random_read_1_gone() {
    cold_without 1
    random_reads random-read-1-gone
}

row_rebuild() {
    cold_without 1
    if [[ $FS == hadafs ]]; then local bytes calls && bytes=$(daemon_io rchar) calls=$(daemon_io syscr); fi
    timed fs rebuild
    record rebuild "$ELAPSED"
    if [[ $FS == hadafs ]]; then
        bytes=$(($(daemon_io rchar) - bytes)) calls=$(($(daemon_io syscr) - calls))
        record rebuild-reads "$calls"
        record rebuild-read-kib "$(ratio "$bytes" "$calls * $KIB")"
        record rebuild-read-ratio "$(ratio "$bytes" "$(disk_bytes "${MEMBERS[0]}")")"
        wait_healthy
    fi
    GONE=0
    check_big
}

row_read_2_gone() {
    cold_without 2
    stream_out read-2-gone
}

# Starts again on a new pool, whose members are behind the flaky-disk rig.
restart_behind_rig() {
    fs detach
    fs stop
    fs start_behind_rig
    GONE=0
}

row_link() {
    restart_behind_rig
    cold_without 1
    faults rig "read_rate $LINK_BYTES_PER_SECOND"
    timed fs rebuild
    faults rig
    record link "$(ratio "$(disk_bytes "${MEMBERS[0]}")" "$ELAPSED * 1000000")"
    # Reed-Solomon reads four bytes for each that it rebuilds.
    record link-reed-solomon $((LINK_BYTES_PER_SECOND / 4 / 1000000))
    wait_healthy
    check_big
}

# The rig costs processor time, so both figures go through it.
row_latency() {
    local delay
    restart_behind_rig
    for delay in 0 5; do
        faults rig "delay_ms $delay"
        go_cold
        stream_in "write-${delay}ms"
        go_cold
        stream_out "read-${delay}ms"
        rm "$MNT/big"
    done
}
