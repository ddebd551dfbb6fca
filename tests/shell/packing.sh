#!/bin/bash
# Small files are packed into stripes: a source tree costs little more than its bytes and their parity.
# seconds: 5
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

new_pool 6
mount_pool
cp -a "$SOURCE_TREE" "$MNT/tree"
remount_pool
assert_same "$SOURCE_TREE" "$MNT/tree"
unmount_pool

bytes=$(find "$SOURCE_TREE" -type f -printf '%s\n' | awk '{ n += $1 } END { print n }')
cost=$(ratio "$(disk_bytes "${MEMBERS[@]}")" "$bytes")
measured "the Python library takes $cost times its bytes at 4+2"
assert_le "$cost" 1.6 "the space per byte"

step "deleting it frees its segments"
mount_pool
rm -r "$MNT/tree"
has_no_shards() { (($(shard_bytes 0) == 0)); }
wait_until 30 has_no_shards
unmount_pool
