#!/bin/bash
# A source tree and files around every boundary survive the loss of any two members of 4+2, and of as many
# members as there are parities in other shapes. Each loss spares the members just rebuilt, which proves them.
# seconds: 60
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

random_file random $((96 * MIB))

# survive K M "INDEX..."...
survive() {
    local k=$1 m=$2 segment rows edge size lost
    new_pool $((k + m)) --parity "$m"
    mount_pool
    segment=$(pool_status .segment_bytes)
    rows=$((m == 2 ? 2 ** (k + 1) : m ** k))

    rm -rf expected
    mkdir expected
    cp -a "$SOURCE_TREE" expected/tree
    cp -a expected/tree "$MNT"
    for edge in 1 $((4 * KIB)) $((segment / k / rows)) "$segment"; do
        for size in $((edge - 1)) "$edge" $((edge + 1)); do
            dd if=random of="expected/$size" bs=1M skip=$RANDOM count="$size" iflag=skip_bytes,count_bytes status=none
            assert_eq "$(stat -c %s "expected/$size")" "$size" "the sample's size"
            dd if="expected/$size" of="$MNT/$size" bs=1M status=none
        done
    done

    for lost in "${@:3}"; do
        step "$k+$m without members $lost"
        read -ra lost <<<"$lost"
        assert_survives expected "${lost[@]}"
        put "written without ${lost[*]}" 300001
        rebuild_pool
    done
    unmount_pool
    rm -rf "${MEMBERS[@]}"
}

survive 4 2 "0 1" "2 3" "4 5" "0 2" "1 3" "2 4" "3 5" "0 4" "1 2" "3 4" "0 5" "1 4" "2 5" "0 3" "1 5" "0 2"
survive 2 2 "0 1" "2 3" "0 1"
survive 3 2 "0 4" "1 2" "0 3"
survive 6 2 "0 7" "3 4" "1 6"
survive 10 2 "0 11" "5 6" "2 9"
survive 4 3 "0 1 2" "3 5 6" "0 2 4"
survive 4 4 "0 2 4 6" "1 3 5 7" "0 2 4 6"
