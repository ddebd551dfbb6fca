#!/bin/bash
# pjdfstest has no failure, healthy and with two members gone, and passes all that it passes on ext4.
# seconds: 15
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# suite NAME DIR: leaves the names of the tests that passed in NAME.passed.
suite() {
    mkdir "$2/$1"
    NO_COLOR=1 pjdfstest -c "$RIGS/pjdfstest.toml" -p "$2/$1" -s "$WORK/other" >"$1.out" 2>&1 ||
        fail "pjdfstest failed ($1):"$'\n'"$(grep -vE ' (ok|skipped)$' "$1.out")"
    assert_contains "$(<"$1.out")" ' 0 failed'
    awk '$NF == "ok" { print $1 }' "$1.out" | sort >"$1.passed"
    measured "$1: $(tail -n 1 "$1.out")"
}

mkdir other
new_disk ext4 256M
suite ext4 "$WORK/ext4"
assert_ge "$(wc -l <ext4.passed)" 380 "the tests that pass on ext4"
# pathconf knows the link limit of ext4, but cannot ask a FUSE filesystem. posix-semantics tests it.
grep -v link_count_max ext4.passed >expected.passed

new_pool 6
mount_pool -o allow_other,dev,suid,rebuild=manual
suite healthy "$MNT"
assert_eq "$(comm -23 expected.passed healthy.passed)" "" "what passes only on ext4"

lose_members 1 4
wait_status '.state == "degraded"'
suite degraded "$MNT"
assert_same healthy.passed degraded.passed
assert_status '.state == "degraded" and .can_lose == 0'
unmount_pool
