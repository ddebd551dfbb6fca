#!/bin/bash
# One thread serves a program that makes small calls in a row. That keeps no other program, and no unmount, waiting.
# seconds: 3
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# streak_then read|unmount: looks up many missing names, and without a pause prints the first block of "data", or
# unmounts. It replaces the shell, so run it in the background.
streak_then() {
    exec python3 - "$1" "$MNT" <<'END'
import ctypes, mmap, os, sys

ending, top = sys.argv[1:]
libc, block = ctypes.CDLL(None, use_errno=True), mmap.mmap(-1, 4096)
if ending == "read":
    fd = os.open(f"{top}/data", os.O_RDONLY | os.O_DIRECT)
for number in range(1000):
    assert not os.path.exists(f"{top}/missing-{number}")
if ending == "read":
    os.mknod("reading")
    os.write(1, block[: os.readv(fd, [block])])
elif libc.umount(os.fsencode(top)):
    sys.exit(os.strerror(ctypes.get_errno()))
END
}

is_asleep() { grep -q '^State:.[SD]' "/proc/$1/status"; }

a_held_up_request_keeps_nobody_else_waiting() {
    local index reader
    new_members 4
    # A read goes round any member that hangs, so all do.
    for index in "${!MEMBERS[@]}"; do hangable "$index"; done
    create_pool --segment-size 128K
    mount_pool
    put data 1M
    put other 5
    remount_pool -o noatime,timeout=60
    # The daemon now has the index in memory.
    assert_same {expected,"$MNT"}/other
    for index in "${!BINDFS[@]}"; do hang "$index"; done
    streak_then read >block &
    reader=$!
    wait_until 10 test -e reading
    wait_until 10 is_asleep "$reader"

    assert_exit 0 timeout -s KILL 10 stat --cached=never -c %s "$MNT/other"
    assert_eq "$OUTPUT" 5 "the size"
    assert_exit 0 timeout -s KILL 10 ls "$MNT"
    assert_eq "$OUTPUT" $'data\nother' "the listing"
    [[ ! -s block ]] || fail "the read was not held up"

    for index in "${!BINDFS[@]}"; do resume "$index"; done
    wait "$reader"
    cmp block <(head -c 4096 expected/data)
    unmount_pool
}

an_unmount_ends_the_threads_that_stand_by() {
    local round
    new_ram_members 4 16M
    create_pool
    for round in {1..5}; do
        mount_pool
        put "file-$round" 5000
        streak_then unmount &
        wait $!
        wait_until 30 has_ended "$DAEMON"
        wait "$DAEMON"
    done
    assert_extracts expected
}

run_cases a_held_up_request_keeps_nobody_else_waiting an_unmount_ends_the_threads_that_stand_by
