#!/bin/bash
# usage: tests/pools/freeze.sh NAME
#
# Writes small pools with the present binary into tests/pools/NAME, each with a manifest. Every later version
# must read them, so add a directory for each new format version and never rewrite an old one.
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/../shell/lib.sh"
# shellcheck source=tests/shell/lib/manifest.sh
source "$ROOT/tests/shell/lib/manifest.sh"

out=$ROOT/tests/pools/${1:?name the directory to write, such as v2}
mkdir "$out"
# A pool remembers its members' paths, and these are the same on every machine.
mount -t tmpfs frozen /mnt

# seeded_bytes SEED COUNT
seeded_bytes() { python3 -c 'import random, sys; sys.stdout.buffer.write(random.Random(sys.argv[1]).randbytes(int(sys.argv[2])))' "$@"; }

# One of everything that the index can hold, and enough names for a tree of two levels.
populate() (
    cd "$MNT"
    mkdir -p docs/empty many
    seq 90000 >docs/numbers
    seeded_bytes 1 70000 >noise
    seeded_bytes 2 5000 | dd of=noise bs=1000 seek=20 iflag=fullblock conv=notrunc status=none
    for number in {1..250}; do echo "$number" >"many/file-$number"; done
    rm many/file-1?
    : >empty
    echo odd >$'tab\tand \xff'
    truncate -s 3M sparse
    seeded_bytes 3 9000 | dd of=sparse bs=1M seek=2 conv=notrunc status=none
    ln noise docs/link
    ln -s ../noise docs/symlink
    mkfifo fifo
    mknod device c 1 300
    chown 4001:4002 empty
    chmod 2751 docs
    setfattr -n user.binary -v 0x00ff00 noise
    setfacl -m u:4003:rw empty
    setfacl -d -m g:4004:rx docs
    touch -d '1960-02-03 04:05:06.123456789' empty
)

# begin NAME MEMBERS CREATE OPTIONS...
begin() {
    mapfile -t MEMBERS < <(seq -f "/mnt/$1/%g" 0 $(($2 - 1)))
    create_pool "${@:3}"
    mount_pool -o noatime
    populate
}

pack() { tar -C "/mnt/$1" --sort=name --numeric-owner -cJf "$out/$1.tar.xz" .; }

begin 4+2 6 --segment-size 1M
manifest "$MNT" >"$out/4+2.manifest"
unmount_pool
pack 4+2

begin 4+3 7 --parity 3 --segment-size 256K
manifest "$MNT" >"$out/4+3.manifest"
unmount_pool
pack 4+3

begin 4+2-journal 6 --segment-size 512K
remount_pool -o noatime
seeded_bytes 4 150000 >"$MNT/sealed-by-a-commit"
sync "$MNT"
seeded_bytes 5 6000 >"$MNT/only-in-the-journal"
mv "$MNT/docs/numbers" "$MNT/renamed"
rm "$MNT/many/file-200"
sync "$MNT"
manifest "$MNT" >"$out/4+2-journal.manifest"
assert_status '.journal_only_bytes >= 6000'
kill_daemon
compgen -G '/mnt/4+2-journal/*/journal-*' >/dev/null || fail "the journal was checkpointed before the kill"
pack 4+2-journal
