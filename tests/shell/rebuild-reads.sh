#!/bin/bash
# What a rebuild reads for each byte that it regenerates, by the kernel's count for the whole daemon:
# rchar (asked for) and read_bytes (fetched from a cold disk).
# seconds: 40
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

random_file data $((512 * MIB))

fill() {
    new_pool $(($1 + $2)) --parity "$2"
    mount_pool
    dd if=data of="$MNT/data" bs=1M status=none
    unmount_pool
}

# rebuild_member INDEX: sets ASKED and FETCHED, per byte rebuilt, and checks every shard against the lost one.
rebuild_member() {
    local shard rebuilt counted
    mv "${MEMBERS[$1]}" lost
    evict "${MEMBERS[0]%/*}"
    mount_pool -o rebuild=manual
    rebuild_pool
    rebuilt=$(shard_bytes "$1")
    ASKED=$(ratio "$(daemon_io rchar)" "$rebuilt")
    FETCHED=$(ratio "$(daemon_io read_bytes)" "$rebuilt")
    counted=$(pool_status '.rebuild | .read_bytes / .rebuilt_bytes')
    assert_ge "$(ratio "$counted" "$ASKED")" 0.98 "status's count of reads over the kernel's"
    assert_le "$(ratio "$counted" "$ASKED")" 1.02 "status's count of reads over the kernel's"
    unmount_pool
    for shard in lost/shard-*; do cmp "$shard" "${MEMBERS[$1]}/${shard#lost/}"; done
    rm -r lost
}

# assert_reads LEAST MOST. Fewer than the code's bound would mean that a cache answered.
assert_reads() {
    local figure
    for figure in "$ASKED" "$FETCHED"; do
        assert_ge "$figure" "$1" "the bytes read per byte rebuilt"
        assert_le "$figure" "$2" "the bytes read per byte rebuilt"
    done
}

# two_parities K LEAST MOST INDEX...
two_parities() {
    local index figures=
    fill "$1" 2
    for index in "${@:4}"; do
        rebuild_member "$index"
        assert_reads "$2" "$3"
        figures+=" $ASKED/$FETCHED"
    done
    measured "$1+2, rchar/read_bytes for members ${*:4}:$figures"
    rm -rf "${MEMBERS[@]}"
}

# more_parities K M INDEX...
# A data shard costs (k+m-1)/m and a parity shard k. The last part of a shard's name is its number.
more_parities() {
    local k=$1 m=$2 index ideal figures='' sum=0
    fill "$k" "$m"
    for index in "${@:3}"; do
        ideal=$(find "${MEMBERS[index]}" -name 'shard-*' -printf '%s-%f\n' | awk -F- -v k="$k" -v m="$m" \
            '{ bytes += $1; reads += $1 * ($NF < k ? (k + m - 1) / m : k) } END { printf "%.3f", reads / bytes }')
        rebuild_member "$index"
        assert_reads "$(ratio "$ideal * 97" 100)" "$(ratio "$ideal * 103" 100)"
        figures+=" $ASKED/$FETCHED/$ideal"
        sum+=" + $FETCHED"
    done
    measured "$k+$m, rchar/read_bytes/ideal for members ${*:3}:$figures; mean $(ratio "$sum" $(($# - 2)))"
    rm -rf "${MEMBERS[@]}"
}

# Shard roles rotate, so each member holds shards of every kind.
two_parities 4 2.45 2.55 {0..5}
two_parities 6 3.45 3.6 0 7
more_parities 4 3 {0..6}
more_parities 4 4 0 4
