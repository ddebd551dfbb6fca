# Some rows of the table, for hadafs in other shapes. Each figure's name begins with the shape.
# shellcheck shell=bash

compare_shapes() {
    local ROUND shape
    # shellcheck disable=SC2153 # scripts/bench.sh sets it.
    for ((ROUND = 0; ROUND < ROUNDS; ROUND++)); do
        for shape in 2+2 4+2 6+2 10+2 4+3 6+3 4+4 5+4; do measure_shape "${shape%+*}" "${shape#*+}"; done
    done
}

# measure_shape K M
measure_shape() {
    # shellcheck disable=SC2034 # The functions that this calls read them.
    local MEMBER_COUNT=$(($1 + $2)) PARITY=$2 PREFIX="$1+$2-" GONE=0
    # Large enough for segments of the default size.
    start_with_disks $((SIZE_MIB + 8192))
    record segment-mib "$(pool_status ".segment_bytes / $MIB")"
    stream_in write
    row_read
    row_rebuild
    cold_without "$2"
    stream_out read-most-gone
    fs detach
    fs stop
}
