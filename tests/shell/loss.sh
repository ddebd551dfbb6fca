#!/bin/bash
# Members are deleted under a mount that is in use, and come back with no command. One too many gives
# errors and never wrong bytes.
# seconds: 30
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# lose_midway INDEX...: copies stdin to stdout, and deletes those members after the first 20 MiB.
lose_midway() {
    dd bs=1M count=20 iflag=fullblock status=none
    lose_members "$@"
    cat
}

new_pool 6 --segment-size 4M
mount_pool -o rebuild_delay=1
put first 48M

for lost in "1" "0 4"; do
    read -ra lost <<<"$lost"
    step "members ${lost[*]} go in the middle of a write"
    random_file expected/second 48M
    lose_midway "${lost[@]}" <expected/second | dd of="$MNT/second" bs=1M iflag=fullblock conv=fsync status=none
    wait_healthy
    assert_survives expected 2 3
    rebuild_pool

    step "members ${lost[*]} go in the middle of a read"
    remount_pool -o rebuild_delay=1
    dd if="$MNT/first" bs=1M status=none | lose_midway "${lost[@]}" | cmp expected/first
    wait_healthy
    assert_survives expected 3 5
    rebuild_pool
    remount_pool -o rebuild_delay=1
done

step "the rebuild starts by itself, shows its progress, and goes on after a restart"
remount_pool -o rebuild_delay=1,rebuild_rate=8M
lose_members 2
wait_status '.state == "rebuilding" and (.rebuild | .rebuilt_bytes > 4194304 and .seconds_left > 0)'
assert_status '.rebuild | .running and .remaining_bytes > 0 and .read_bytes < .reed_solomon_bytes'
assert_exit 3 hadafs status "$MNT"
assert_contains "$OUTPUT" Reed-Solomon
put during-rebuild 5M
assert_same expected "$MNT"
remount_pool
wait_healthy
assert_status ".rebuild.rebuilt_bytes < $(shard_bytes 2) - 4194304"
assert_survives expected 0 1
rebuild_pool

step "an idle pool writes nothing"
remount_pool
sleep 1
before=$(fingerprint "${MEMBERS[@]}")
sleep 4
assert_eq "$(fingerprint "${MEMBERS[@]}")" "$before" "the members' fingerprint"

step "three go: EIO, nothing is created or deleted, and the pool resumes when they return"
remount_pool -o rebuild_delay=1
kill -STOP "$DAEMON"
for index in 0 1 2; do
    cp -a "${MEMBERS[index]}" "away$index"
    rm -r "${MEMBERS[index]}"
done
kill -CONT "$DAEMON"
wait_status '.state == "failed"'
before=$(fingerprint "${MEMBERS[@]:3}")
assert_fails 'Input/output error' cmp expected/first "$MNT/first"
assert_fails 'Input/output error' dd if=/dev/zero of="$MNT/refused" bs=4k count=1 conv=fsync
assert_exit 4 hadafs status "$MNT"
sleep 3
for index in 0 1 2; do [[ ! -e ${MEMBERS[index]} ]] || fail "member $index was made again"; done
assert_eq "$(fingerprint "${MEMBERS[@]:3}")" "$before" "the survivors' fingerprint"
for index in 0 1 2; do mv "away$index" "${MEMBERS[index]}"; done
wait_healthy
rm -f "$MNT/refused"
put after-return 1M
assert_same expected "$MNT"
unmount_pool

step "three are gone at mount: a refusal that names them"
lose_members 1 3 5
before=$(fingerprint "${MEMBERS[0]%/*}")
assert_exit 1 hadafs mount "${MEMBERS[@]}" "$MNT"
for index in 1 3 5; do assert_contains "$OUTPUT" "${MEMBERS[index]}"; done
assert_eq "$(fingerprint "${MEMBERS[0]%/*}")" "$before" "the members' fingerprint"
