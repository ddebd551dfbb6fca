#!/bin/bash
# A rebuild resumes where it was killed, does the most endangered segments first, keeps to its rate, and
# lets users go first.
# seconds: 25
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

shard_count() { { compgen -G "${MEMBERS[$1]}/shard-*" || true; } | wc -l; }
has_shards() { (($(shard_count "$1") >= $2)); }

new_pool 6 --segment-size 2M
mount_pool
put data 320M
unmount_pool
segments=$(shard_count 0)
assert_ge "$segments" 128 "the number of segments"

step "an unbroken run, at a set rate"
lose_members 0
mount_pool -o rebuild=manual,rebuild_rate=50M
start=$EPOCHREALTIME
rebuild_pool
unbroken=$(daemon_io rchar)
rate=$(ratio "$unbroken / $MIB" "$EPOCHREALTIME - $start")
measured "rebuild_rate=50M read $rate MiB/s"
assert_le "$rate" 55 "the rate in MiB/s"
unmount_pool

step "killed at 30, 60 and 90%"
lose_members 0
total=0
for percent in 30 60 90; do
    mount_pool -o rebuild_delay=0,rebuild_rate=50M
    wait_until 60 has_shards 0 $((segments * percent / 100))
    kill -STOP "$DAEMON"
    total=$((total + $(daemon_io rchar)))
    kill_daemon
    ! has_shards 0 "$segments" || fail "the rebuild ended before it was killed"
done
mount_pool -o rebuild_delay=0
wait_healthy
total=$((total + $(daemon_io rchar)))
measured "killed three times, it read $(ratio "$total" "$unbroken") times as much as unbroken"
assert_le "$(ratio "$total" "$unbroken")" 1.1 "the reads over those of an unbroken run"
assert_survives expected 1 2
rebuild_pool
unmount_pool

step "segments that lack two shards go first"
mapfile -t endangered < <(find "${MEMBERS[1]}" -name 'shard-*' | sort | awk 'NR % 16 == 9')
rm "${endangered[@]}"
lose_members 0
mount_pool -o rebuild=manual,rebuild_rate=10M
hadafs rebuild "$MNT" >/dev/null 2>&1 &
wait_until 60 has_shards 0 $((${#endangered[@]} + 8))
ls "${endangered[@]}" >/dev/null

step "users do not wait for the rebuild, or share its limit"
assert_same expected "$MNT"
put during 32M
assert_status '.rebuild.running'
kill_daemon
