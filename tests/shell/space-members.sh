#!/bin/bash
# df is right when members share a filesystem or differ in size, and a member that others filled is only full.
# seconds: 15
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

available() { df -B1 --output=avail "$MNT" | tail -n 1; }

# assert_df_is_right WHEN
assert_df_is_right() {
    local promised share
    promised=$(available)
    assert_fails "no space left" dd if=/dev/zero of="$MNT/zeros" bs=64K
    sync "$MNT/zeros"
    share=$(ratio "$(stat -c %s "$MNT/zeros")" "$promised")
    measured "$1: $share of the $((promised / MIB)) MiB that df promised fitted"
    assert_ge "$share" 0.97
    assert_le "$share" 1.03
    assert_status '.state == "healthy"'
}

step "all on one filesystem"
new_disk shared 256M
MEMBERS=("$WORK"/shared/m{0..5})
create_pool
mount_pool
assert_df_is_right "one filesystem"

step "somebody else fills it, so that no member has a byte left"
truncate -s 16M "$MNT/zeros"
random_file second $((8 * MIB))
cp second "$MNT/first"
cp second "$MNT/second"
remount_pool
# All at once, so that the writer is under way before hadafs has measured the space again.
assert_fails "no space left" fallocate -l 1G shared/other
assert_fails "no space left" dd if=/dev/zero of="$MNT/refused" bs=64K conv=fsync
rm "$MNT/first"
rm -f "$MNT/refused"
sync "$MNT"
dd if=/dev/zero of=shared/other bs=4K oflag=append conv=notrunc 2>/dev/null || true
remount_pool
truncate -s 0 "$MNT/zeros"
remount_pool
assert_eq "$(ls "$MNT")" $'second\nzeros'
assert_same second "$MNT/second"
unmount_pool

step "two share a filesystem, and the rest differ"
for disk in a:128M b:96M c:128M d:192M e:256M; do new_disk "${disk%:*}" "${disk#*:}"; done
MEMBERS=("$WORK"/{a/m0,a/m1,b/m,c/m,d/m,e/m})
create_pool
mount_pool
assert_df_is_right "unequal filesystems"
rm "$MNT/zeros"

step "somebody else fills a member's filesystem"
random_file kept $((24 * MIB))
cp kept "$MNT/kept"
cp kept "$MNT/deleted"
remount_pool
assert_fails "no space left" dd if=/dev/zero of=c/other bs=4K
assert_fails "no space left" dd if=/dev/zero of="$MNT/zeros" bs=64K conv=fsync
assert_status "$(member 3).state == \"full\" or $(member 3).state == \"healthy\""
assert_same kept "$MNT/kept"
rm -f "$MNT/deleted" "$MNT/zeros"
sync "$MNT"
remount_pool
assert_same kept "$MNT/kept"

step "and makes room again"
rm c/other
cp kept "$MNT/more"
wait_healthy
remount_pool
assert_eq "$(ls "$MNT")" $'kept\nmore'
assert_same kept "$MNT/more"
unmount_pool
