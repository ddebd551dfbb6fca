#!/bin/bash
# fsx, with every operation, finds no wrong byte: healthy, and with two members gone.
# seconds: 20
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

operations=${FSX_OPERATIONS:-4000}

# exercise NAME SEED
exercise() {
    step "$1: $operations operations"
    fsx -f "$RIGS/fsx.toml" -N "$operations" -S "$2" -P "$WORK" "$MNT/$1" >"fsx-$1.log" 2>&1
    assert_contains "$(<"fsx-$1.log")" "All operations completed A-OK"
    # The kernel's cache answers many of fsx's reads. After a remount the members must say the same.
    cp "$MNT/$1" "$1"
    remount_pool -o rebuild=manual
    assert_same "$1" "$MNT/$1"
    measured "$1: $operations operations"
}

# With segments smaller than the file, most of it is coded, and being cleaned, while fsx works on it.
new_pool 6 --segment-size 1M
mount_pool -o rebuild=manual
exercise healthy 1

lose_members 0 3
exercise degraded 2
assert_status '.can_lose == 0 and .decoded_bytes > 0'
unmount_pool
