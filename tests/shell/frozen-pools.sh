#!/bin/bash
# Pools that earlier versions wrote still mount and extract, whole and with members missing, and take writes.
# seconds: 4
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/shell/lib/manifest.sh
source "$(dirname "$0")/lib/manifest.sh"

# check DIR: it is the tree of the pool in hand.
check() { manifest "$1" | diff -a "${archive%.tar.xz}.manifest" - || fail "$1 differs from the manifest"; }

pools=0
for archive in "$ROOT"/tests/pools/*/*.tar.xz; do
    for lost in "" "0 1 6" "2 5 4"; do
        rm -rf pool out
        mkdir pool
        tar -C pool -xf "$archive"
        MEMBERS=("$WORK"/pool/*)
        # Every pool here has four data shards.
        read -ra lost <<<"$lost"
        lost=("${lost[@]:0:${#MEMBERS[@]}-4}")
        step "${archive#"$ROOT/"}, without members: ${lost[*]:-none}"
        lose_members "${lost[@]}"

        assert_exit 0 hadafs extract --to out "${MEMBERS[@]}"
        check out
        mount_pool -o rebuild=manual,noatime
        check "$MNT"
        assert_status "(.decoded_bytes > 0) == (${#lost[@]} > 0)"

        rebuild_pool
        assert_exit 0 hadafs scrub "$MNT"
        random_file out/new 100K
        cp out/new "$MNT/new"
        remount_pool
        cmp out/new "$MNT/new"
        cmp out/noise "$MNT/noise"
        unmount_pool
    done
    pools=$((pools + 1))
done
assert_ge "$pools" 3 "the number of frozen pools"
