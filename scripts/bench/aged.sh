# The rows of hadafs after use: reading files that were not written in order, and writing to a pool that is nearly full.
# shellcheck shell=bash

AGED_MIB=$((SIZE_MIB / 4))
# What $MNT/aged should hold.
EXPECTED=$SOURCES/aged

# scatter OPTIONS...: writes to $MNT/aged at random places, which differ by round, and sets SPEED.
scatter() {
    SPEED=$(python3 -B "$ROOT/scripts/bench/scatter.py" "$SOURCES/big" "$EXPECTED" "$MNT/aged" --seed "$ROUND" "$@")
}

# write_in_order PATH [SKIP_BYTES]
write_in_order() {
    dd if="$SOURCES/big" of="$1" bs=1M count="$AGED_MIB" skip="${2:-0}" iflag=skip_bytes conv=fsync status=none
}

# Leaves the pool with one file, $MNT/lone, which was written in order and shares no segment with what follows.
start_aging() {
    find "$MNT" -mindepth 1 -delete
    rm -f "$EXPECTED"
    write_in_order "$MNT/lone"
    remount_pool
}

# read_aged FIGURE NAME SOURCE. The mount is read-only, so the pool cannot tidy itself.
read_aged() {
    local asked fetched
    go_cold_read_only
    asked=$(daemon_io rchar) fetched=$(daemon_io read_bytes)
    timed dd if="$MNT/$2" of=/dev/null bs=1M status=none
    asked=$(($(daemon_io rchar) - asked)) fetched=$(($(daemon_io read_bytes) - fetched))
    record "$1" "$(ratio "$AGED_MIB" "$ELAPSED")"
    # The first counter misses the kernel's read-ahead, and the second whatever was read twice.
    record "$1-bytes" "$(ratio $((asked > fetched ? asked : fetched)) $((AGED_MIB * MIB)))"
    assert_eq "$(stat -c %s "$MNT/$2")" $((AGED_MIB * MIB)) "the size of $2"
    cmp -n $((AGED_MIB * MIB)) "$3" "$MNT/$2"
}

# compare_with_lone FIGURE: reads $MNT/aged and $MNT/lone in turn.
compare_with_lone() {
    local side
    for side in $(both_ways aged lone); do
        if [[ $side == aged ]]; then read_aged "$1" aged "$EXPECTED"; else read_aged "$1-lone" lone "$SOURCES/big"; fi
    done
    remount_pool
}

# compare_and_defragment FIGURE
compare_and_defragment() {
    compare_with_lone "$1"
    [[ $DEFRAGMENT ]] || return 0
    timed hadafs defragment "$MNT/aged" >>"$LOG"
    record "$1-defragment-seconds" "$ELAPSED"
    compare_with_lone "$1-defragmented"
}

row_interleaved() {
    local stream pids=() names=(other{0..7}) chosen=$(((3 * ROUND + 3) % 8))
    start_aging
    # Each round reads another of the eight, and each of them has bytes of its own.
    names[chosen]=aged
    write_in_order "$EXPECTED" $((chosen + 1))
    for stream in "${!names[@]}"; do
        write_in_order "$MNT/${names[stream]}" $((stream + 1)) &
        pids+=($!)
    done
    for stream in "${pids[@]}"; do wait "$stream"; done
    compare_with_lone interleaved
}

row_pieces_256k() {
    start_aging
    scatter --mib "$AGED_MIB" --piece-kib 256
    compare_with_lone pieces-256k
}

row_overwritten() {
    start_aging
    write_in_order "$EXPECTED" 1
    write_in_order "$MNT/aged" 1
    scatter --mib "$AGED_MIB" --piece-kib 4 --percent 20
    compare_and_defragment overwritten
}

row_pieces_16k() {
    start_aging
    scatter --mib "$AGED_MIB" --piece-kib 16
    compare_and_defragment pieces-16k
}

# The same writes to a small pool when it is empty, and when one file fills 90% of it.
row_full() {
    local size used mib churn repeat
    start_with_disks $((AGED_MIB > 128 ? AGED_MIB : 128))
    read -r size used < <(df --output=size,used -BM "$MNT" | tail -1 | tr -d M)
    mib=$((size * 9 / 10 - used))
    churn=(--mib "$mib" --piece-kib 256 --percent 20)
    for ((repeat = 0; repeat < REPEATS; repeat++)); do
        rm -f "$EXPECTED"
        scatter "${churn[@]}"
        record full-empty "$SPEED"
        cmp "$EXPECTED" "$MNT/aged"
        rm "$MNT/aged"
        remount_pool
    done
    : >"$EXPECTED"
    while (($(stat -c %s "$EXPECTED") < mib * MIB)); do cat "$SOURCES/big" >>"$EXPECTED"; done
    truncate -s "${mib}M" "$EXPECTED"
    dd if="$EXPECTED" of="$MNT/aged" bs=1M conv=fsync status=none
    go_cold
    record full-pool-mib "$size"
    record full-percent "$(df --output=used,size "$MNT" | awk 'END { printf "%.1f", 100 * $1 / $2 }')"
    # The first pass uses up the free space, so the second gets only what the cleaner wins back.
    scatter "${churn[@]}" --passes 2
    record full "$SPEED"
    go_cold
    cmp "$EXPECTED" "$MNT/aged"
    fs detach
    fs stop
}
