#!/bin/bash
# Real programs run on the mount, each losing a member while it works, and their results outlast a remount.
# seconds: 45
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# midway PATH COMMAND...: deletes a member once the command has made PATH. Then remounts, so that whatever
# is checked next comes from the five that are left.
victim=0
midway() {
    local job
    assert_exit 0 hadafs rebuild "$MNT"
    "${@:2}" &
    job=$!
    until [[ -e $1 ]]; do is_running "$job" || fail "'$2' never made $1"; done
    # Holding the daemon holds the command, however fast it is.
    kill -STOP "$DAEMON"
    is_running "$job" || fail "'$2' ended before a member could be deleted"
    lose_members "$victim"
    kill -CONT "$DAEMON"
    wait "$job"
    victim=$((victim + 1))
    remount_pool -o rebuild=manual
    assert_status '.state == "degraded"'
}

new_pool 6 --segment-size 4M
mount_pool -o rebuild=manual

step git
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com}
git init -q -b main origin
for part in asyncio email encodings json multiprocessing unittest xml; do
    cp -r "$SOURCE_TREE/$part" origin/
    git -C origin add -A
    git -C origin commit -qm "Add $part"
done
clone_and_pack() {
    git clone -q --no-local origin "$MNT/clone"
    find "$MNT/clone/email" -name '*.py' -exec sed -i 's/import/IMPORT/' {} +
    git -C "$MNT/clone" commit -qam Change
    git -C "$MNT/clone" gc -q --prune=now
}
midway "$MNT/clone/asyncio" clone_and_pack
git -C "$MNT/clone" fsck --full --strict
assert_eq "$(git -C "$MNT/clone" status --porcelain)" ""
assert_eq "$(git -C "$MNT/clone" rev-parse HEAD~)" "$(git -C origin rev-parse HEAD)"

step "SQLite in WAL mode, from two processes"
assert_eq "$(sqlite3 "$MNT/db" 'PRAGMA journal_mode = WAL' 'CREATE TABLE t (writer, n, blob, digest)' \
    'CREATE INDEX by_digest ON t (digest)')" wal
insert() {
    local n
    for ((n = 0; n < 300; n++)); do
        echo "BEGIN IMMEDIATE; INSERT INTO t VALUES ($1, $n, randomblob(9000), NULL);"
        echo "UPDATE t SET digest = sha3(blob) WHERE rowid = last_insert_rowid(); COMMIT;"
        if ((n == 100)); then echo ".shell touch '$MNT/begun'"; fi
    done | sqlite3 -bail -cmd '.timeout 60000' "$MNT/db"
}
insert_twice() {
    insert 1 &
    insert 2
    wait $!
}
midway "$MNT/begun" insert_twice
assert_eq "$(sqlite3 "$MNT/db" 'PRAGMA integrity_check')" ok
assert_eq "$(sqlite3 "$MNT/db" 'SELECT count(*) FROM t WHERE digest = sha3(blob)')" 600

step "rsync -aHAXS"
new_disk source 256M
tree=source/tree
cp -a "$SOURCE_TREE" $tree
ln $tree/os.py $tree/json/linked
mkfifo $tree/fifo
mknod $tree/null c 1 3
touch -d '1960-01-02 03:04:05.123456789' $tree/$'odd\n\xff'
random_file $tree/sparse 5000
truncate -s 64M $tree/sparse
echo end >>$tree/sparse
chown -R nobody:daemon $tree/xml
chmod 6755 $tree/abc.py
setfacl -R -m u:nobody:rwX,d:g:daemon:rX $tree/email
setfattr -n user.note -v 0x00ff $tree/json $tree/ast.py
midway "$MNT/tree/email/utils.py" rsync -aHAXS --modify-window=-1 $tree "$MNT"
assert_eq "$(rsync -aHAXS --checksum --modify-window=-1 --delete --itemize-changes $tree "$MNT")" "" "the second pass"
assert_le "$(disk_bytes "$MNT/tree/sparse")" 16384 "the space of a sparse file"

step "a C build"
mkdir "$MNT/c"
for n in {1..40}; do
    printf '#include <stdlib.h>\nlong part%d(void) { return atol("%d"); }\n' "$n" "$n" >"$MNT/c/part$n.c"
done
{
    echo '#include <stdio.h>'
    printf 'long part%d(void);\n' {1..40}
    printf 'int main(void) { printf("%%ld", 0%s); }\n' "$(printf ' + part%d()' {1..40})"
} >"$MNT/c/main.c"
cat >"$MNT/c/Makefile" <<'END'
sum: main.o parts.a ; $(CC) -o $@ $^
parts.a: $(patsubst %.c,%.o,$(wildcard part*.c)) ; $(AR) rcs $@ $^
END
midway "$MNT/c/part20.o" make -s -j2 -C "$MNT/c" CFLAGS=-g
assert_eq "$("$MNT/c/sum")" 820
make -q -s -C "$MNT/c" || fail "make would build again"

step "qemu-img"
convert() {
    qemu-img convert -f raw -O qcow2 source.img "$MNT/disk.qcow2"
    qemu-img convert -t none -T none -f qcow2 -O raw "$MNT/disk.qcow2" "$MNT/disk.raw"
}
umount source
midway "$MNT/disk.qcow2" convert
qemu-img check -q "$MNT/disk.qcow2"
qemu-img compare -q -f raw -F qcow2 source.img "$MNT/disk.qcow2"
qemu-img compare -q -f raw -F raw source.img "$MNT/disk.raw"

step "fio"
verify() {
    fio --output=fio.log --directory="$MNT" --size=24M --rw=randwrite --verify=crc32c --verify_fatal=1 "$@" \
        --name=buffered --bsrange=1k-64k \
        --name=direct --bs=4k --direct=1 --ioengine=libaio --iodepth=8 \
        --name=mapped --bs=16k --ioengine=mmap
}
midway "$MNT/mapped.0.0" verify
verify --verify_only
assert_status '.decoded_bytes > 0'
unmount_pool
