#!/bin/bash
# 25,000 appends of 4 KiB, each synced, settle into whole stripes that rebuild as cheaply as any.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

bytes=$((25000 * 4 * KIB))
# Files come and go while du looks.
taken() { { du -scB1 "${MEMBERS[@]}" 2>/dev/null || true; } | awk 'END { print $1 }'; }
has_settled() { status_is '.journal_only_bytes == 0' && (($(taken) < bytes * 17 / 10)) || ! sleep 0.2; }

new_pool 6
mount_pool -o rebuild=manual
random_file log "$bytes"
# O_DSYNC is an fdatasync after each write.
dd if=log of="$MNT/log" bs=4K oflag=append,dsync conv=notrunc status=none
step "written"
wait_until 30 has_settled
measured "the members take $(ratio "$(taken)" "$bytes") times the bytes"

unmount_pool
lose_members 3
evict "${MEMBERS[@]:0:3}" "${MEMBERS[@]:4}"
mount_pool -o rebuild=manual
declare -A before=([rchar]=$(daemon_io rchar) [read_bytes]=$(daemon_io read_bytes))
rebuild_pool
for counter in rchar read_bytes; do
    cost=$(ratio "$(daemon_io $counter) - ${before[$counter]}" "$(shard_bytes 3)")
    measured "the rebuild read $cost bytes per byte, by $counter"
    assert_le "$cost" 2.6
    assert_ge "$cost" 2.4
done

unmount_pool
lose_members 0 1
mount_pool -o rebuild=manual
assert_same log "$MNT/log"
unmount_pool
