#!/bin/bash
# With writeback_cache the kernel holds writes back, and yet no byte, time or error goes missing.
# seconds: 6
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

OPTIONS=writeback_cache,allow_other,suid

# prepare [MEMBER_SIZE [SEGMENT_SIZE]]
prepare() {
    ! is_mounted || unmount_pool
    new_ram_members 6 "${1:-32M}"
    create_pool --segment-size "${2:-1M}"
    mount_pool -o "$OPTIONS"
    mkdir expected
}

fsx_finds_no_wrong_byte() {
    prepare
    fsx -f "$RIGS/fsx.toml" -N "${FSX_OPERATIONS:-1500}" -S 3 -P "$WORK" "$MNT/file" >fsx.log 2>&1
    assert_contains "$(<fsx.log)" "All operations completed A-OK"
    cp "$MNT/file" expected
    assert_can_spare 0 3
}

what_fsync_acknowledged_outlasts_a_crash() {
    prepare
    random_file expected/file 1000003
    # It kills the daemon before the file is closed, which would write it back too.
    { python3 - expected/file "$MNT/file" "$DAEMON" && wait "$DAEMON"; } 2>>writer.log <<'END' || (($? == 137))
import os, signal, sys

source, target = os.open(sys.argv[1], os.O_RDONLY), os.open(sys.argv[2], os.O_WRONLY | os.O_CREAT)
while data := os.read(source, 100):
    os.write(target, data)
os.fsync(target)
os.kill(int(sys.argv[3]), signal.SIGKILL)
END
    mount_pool -o "$OPTIONS"
    assert_same expected "$MNT"
}

times_are_kept() {
    local before name
    prepare
    for name in {1..20}; do
        random_file "expected/$name" $((name * 1001))
        touch -d "2001-02-$name 04:05:06.789" "expected/$name"
    done
    tar --format=posix -c expected | tar -x -C "$MNT"
    assert_eq "$(cd "$MNT" && stat -c '%n %y' expected/*)" "$(stat -c '%n %y' expected/*)" "what tar set"
    for name in written touched appended truncated renamed linked chmodded labelled; do echo data >"$MNT/$name"; done
    touch -d @1000000000.5 "$MNT/touched"
    echo more >>"$MNT/appended"
    truncate -s 2 "$MNT/truncated"
    mv "$MNT/renamed" "$MNT/moved"
    ln "$MNT/linked" "$MNT/link"
    chmod 600 "$MNT/chmodded"
    setfattr -n user.colour -v green "$MNT/labelled"
    before=$(find "$MNT" -printf '%p %s %T@ %C@\n' | sort)
    remount_pool -o "$OPTIONS"
    diff - <(find "$MNT" -printf '%p %s %T@ %C@\n' | sort) <<<"$before" || fail "a remount changed these"
    assert_eq "$(stat -c %.1Y "$MNT/touched")" 1000000000.5 "what touch set"
}

unsynced_data_is_no_hole() {
    prepare
    python3 - "$MNT" <<'END'
import os, subprocess, sys

MIB = 1 << 20
SEEK = "import os; print(*(os.lseek(0, mib << 20, os.SEEK_DATA) >> 20 for mib in (0, 2)))"
data = os.urandom(100)
whole = bytes(MIB) + data.ljust(2 * MIB, b"\0") + data
readers = [
    (f'python3 -Sc "{SEEK}" <"$1"', b"1 3\n"),
    ('cp --sparse=always "$1" copy && cat copy', whole),
    ('cp "$1" "$1.copy" && cat "$1.copy"', whole),
    ('tar --sparse -Pcf - "$1" | tar -PxOf -', whole),
]
for number, (script, expected) in enumerate(readers):
    # The daemon knows of no size, of one that the second write passes, or of the final one.
    for size in 0, 2 * MIB, len(whole):
        path = f"{sys.argv[1]}/{number}-{size}"
        # It starts first, since a child that closed an inherited descriptor would write the file back.
        command = ["sh", "-c", f"read go; {script}", "sh", path]
        reader = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        fd = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.ftruncate(fd, size)
        os.pwrite(fd, data, MIB)
        os.pwrite(fd, data, 3 * MIB)
        assert reader.communicate(b"\n")[0] == expected, f"wrong output at size {size} from: {script}"
        os.close(fd)
END
}

a_full_pool_is_never_silent() {
    local ending
    prepare 4M 128K
    put kept 1M
    random_file large 24M
    # dd reports an error from write, fsync or close.
    for ending in fsync notrunc; do
        assert_fails "no space left" dd if=large of="$MNT/large" bs=64K "conv=$ending"
        rm "$MNT/large"
    done
    put later 1M
    remount_pool -o "$OPTIONS"
    assert_same expected "$MNT"
}

a_users_write_takes_privileges() {
    local file=$MNT/program how
    prepare
    for how in conv=notrunc oflag=append,direct; do
        echo old >"$file"
        chmod 6777 "$file"
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 "$file"
        setpriv --reuid 4001 --regid 4001 --clear-groups \
            dd if=/dev/zero of="$file" count=1 conv=notrunc "$how" status=none
        assert_eq "$(stat -c %a "$file" && getfattr -m - "$file")" 777 "the mode and attributes after $how"
        remount_pool -o "$OPTIONS"
        assert_eq "$(stat -c %a "$file" && getfattr -m - "$file")" 777 "the same after a remount"
    done
}

two_writers_append() {
    local name writers=()
    prepare
    for name in a b; do
        seq -f "$name %g" 5000 >"$name.lines"
        while read -r; do echo "$REPLY"; done <"$name.lines" >>"$MNT/log" &
        writers+=($!)
    done
    for name in "${writers[@]}"; do wait "$name"; done
    remount_pool -o "$OPTIONS"
    sort -s -k1,1 "$MNT/log" | cmp - <(cat a.lines b.lines)
}

roots_write_keeps_set_id_bits() {
    prepare
    assert_exit 0 python3 -B "$ROOT/tests/shell/posix-semantics.py" "$MNT" changing_a_program
    assert_contains "$OUTPUT" "Ran 1 test"
}

a_signal_saves_what_an_open_file_has_cached() {
    local writer
    prepare
    python3 -c "import sys, time; log = open(sys.argv[1], 'wb', 0); log.write(b'x' * 5000); time.sleep(60)" "$MNT/log" &
    writer=$!
    wait_until 10 test -s "$MNT/log"
    kill -TERM "$DAEMON"
    wait "$DAEMON"
    kill "$writer"
    wait "$writer" || true
    assert_contains "$(<"$LOG")" "files that are open may be durable only up to their last fsync"
    mount_pool
    assert_eq "$(tr -cd x <"$MNT/log" | wc -c)" 5000 "the bytes in the file"
}

run_cases fsx_finds_no_wrong_byte what_fsync_acknowledged_outlasts_a_crash times_are_kept unsynced_data_is_no_hole \
    a_full_pool_is_never_silent a_users_write_takes_privileges two_writers_append roots_write_keeps_set_id_bits \
    a_signal_saves_what_an_open_file_has_cached
unmount_pool
