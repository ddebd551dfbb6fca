#!/bin/bash
# On six 256 MiB filesystems: how much fits, what df says, a full pool, and overwriting one that is nearly full.
# seconds: 70
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

available() { df -B1 --output=avail "$@" | awk 'NR > 1 { sum += $1 } END { printf "%.0f", sum }'; }

# Endless bytes that are the same each time, and repeat at a length that no segment has.
random_file seed $((16 * MIB + 4099))
stream() { while cat seed; do :; done; }

# fill NAME: writes until ENOSPC.
fill() {
    assert_fails "no space left" dd if=<(stream) of="$MNT/$1" bs=256K iflag=fullblock
    sync "$MNT/$1"
}

size_of() { stat -c %s "$MNT/$1"; }
assert_stream() { cmp -n "$(size_of "$1")" <(stream) "$MNT/$1"; }

new_disk_members 6 256M
ideal=$(($(available "${MEMBERS[@]}") * 2 / 3))
create_pool
mount_pool

step "filling"
promised=$(available "$MNT")
head -c $((64 * MIB)) /dev/zero >"$MNT/small"
fill big
capacity=$(($(size_of small) + $(size_of big)))
measured "a full pool holds $(ratio "$capacity" "$ideal") of the ideal, and $(ratio "$capacity" "$promised") of what df promised"
assert_ge "$(ratio "$capacity" "$ideal")" 0.8 "the part of the ideal that fits"
assert_ge "$(ratio "$capacity" "$promised")" 0.98 "what fitted, over what df promised"
assert_le "$(ratio "$capacity" "$promised")" 1.02 "what fitted, over what df promised"
assert_le "$(available "$MNT")" "$MIB" "the free space of a full pool"

step "a full pool loses nothing, and rm and truncate work after a remount"
remount_pool
assert_status '.state == "healthy"'
assert_stream big
rm "$MNT/small"
truncate -s $((-32 * MIB)) "$MNT/big"
fill again
assert_ge "$(size_of again)" $((90 * MIB)) "what fits after freeing 96 MiB"
assert_stream again
rm "$MNT/big" "$MNT/again"

step "overwriting three times the capacity at random, 85% full"
blocks=$((capacity * 85 / 100 / 4096))
python3 - "$MNT/image" "$blocks" $((3 * capacity)) <<'END'
import os, random, sys

BLOCK = 4096
blocks, overwrite_bytes = int(sys.argv[2]), int(sys.argv[3])
rng = random.Random(1)
noise = memoryview(rng.randbytes(8 << 20))
files = [os.open(path, os.O_CREAT | os.O_WRONLY) for path in (sys.argv[1], "image")]

def write(first: int, count: int) -> int:
    data = noise[rng.randrange(4 << 20):][: min(count, blocks - first) * BLOCK]
    for fd in files:
        assert os.pwrite(fd, data, first * BLOCK) == len(data)
    return len(data)

for first in range(0, blocks, 256):
    write(first, 256)
while overwrite_bytes > 0:
    overwrite_bytes -= write(rng.randrange(blocks), rng.choice([1, 1, 1, 1, 4, 16, 64, 256]))
END
step "comparing"
remount_pool
assert_same image "$MNT/image"
assert_status '.state == "healthy"'
unmount_pool
