#!/bin/bash
# A member is known by its label. Directories that are not this pool's members are named and left alone,
# and histories that have diverged are never merged.
# seconds: 15
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

# mount_beside STRANGER DIR...: the mount works, names the stranger, and does not write there.
mount_beside() {
    local before
    before=$(fingerprint "$1")
    mount_dirs -o rebuild_delay=0 "${@:2}"
    put "beside-${1##*/}" 2M
    hadafs rebuild "$MNT" >/dev/null || (($? == 3))
    assert_same expected "$MNT"
    assert_contains "$(pool_status '.warnings[], (.members[] | select(.state == "foreign") | .path)')" "$1"
    unmount_pool
    assert_eq "$(fingerprint "$1")" "$before" "the fingerprint of $1"
}

new_pool 6 --segment-size 1M
other=("${MEMBERS[@]}")
new_pool 6 --segment-size 1M
m=("${MEMBERS[@]}")
mount_pool
put data 5M
unmount_pool

step "any order, one named, one named twice, and two that have changed places"
for order in "5 4 3 2 1 0" "3" "0 1 2 2 3 4 5"; do
    dirs=()
    for index in $order; do dirs+=("${m[index]}"); done
    mount_dirs "${dirs[@]}"
    assert_same expected "$MNT"
    assert_status '.state == "healthy" and .decoded_bytes == 0 and (.members | length == 6)'
    if ((${#dirs[@]} == 7)); then assert_contains "$(pool_status '.warnings[]')" "${m[2]}"; fi
    unmount_pool
done
mv "${m[0]}" aside && mv "${m[1]}" "${m[0]}" && mv aside "${m[1]}"
mount_pool
assert_same expected "$MNT"
assert_status '.state == "healthy" and .decoded_bytes == 0 and .rebuild == null'

step "a second mount"
mkdir second
assert_fails 'already|in use|mounted' hadafs mount "${m[@]}" second
assert_same expected "$MNT"
unmount_pool

step "a clone of a member, and another pool's member"
cp -a "${m[2]}" clone
mount_beside "$WORK/clone" "$WORK/clone" "${m[@]}"
mount_beside "${other[0]}" "${m[@]}" "${other[0]}"

step "strangers at a member's path"
mv "${m[4]}" aside
mv "${other[4]}" "${m[4]}"
mount_beside "${m[4]}" "${m[@]}"
rm -r "${m[4]}"
mkdir "${m[4]}"
echo precious >"${m[4]}/notes"
mount_beside "${m[4]}" "${m[@]}"
rm -r "${m[4]}"
mv aside "${m[4]}"
mount_pool
wait_healthy
unmount_pool

step "a copy of the pool never touches the original"
cp -a "${m[0]%/*}" copy
before=$(fingerprint "${m[@]}")
assert_exit 1 hadafs mount copy/m0 "$MNT"
mount_dirs -o rebuild_delay=0 copy/m{0..3}
echo diverged >"$MNT/only-in-copy"
unmount_pool
mount_dirs -o rebuild_delay=0 copy/m0
unmount_pool
assert_eq "$(fingerprint "${m[@]}")" "$before" "the original's fingerprint"

step "members are private, and so is control"
lose_members 0
(umask 0 && mount_pool && rebuild_pool && put private 2M && unmount_pool)
assert_eq "$(find "${m[0]}" "${m[1]}"/* -perm /077)" "" "what others may use"
mount_pool -o allow_other
install -m 755 "$HADAFS" hadafs-for-all
for command in rebuild scrub unmount; do
    assert_exit 1 setpriv --reuid=nobody --regid=nogroup --clear-groups ./hadafs-for-all "$command" "$MNT"
done
assert_status '.scrub == null'
unmount_pool

step "a newer format"
for dir in "${m[@]}"; do
    # The version is the byte at 12, and the last eight are the hash of the rest, little-endian.
    truncate -s -8 "$dir/label"
    printf '\3' | dd of="$dir/label" bs=1 seek=12 conv=notrunc status=none
    hash=$(xxhsum -H3 <"$dir/label" | grep -oE '[0-9a-f]{16}' | fold -w 2 | tac | sed 's/^/\\x/' | tr -d '\n')
    printf '%b' "$hash" >>"$dir/label"
done
before=$(fingerprint "${m[@]}")
assert_fails 'newer.*upgrade' hadafs mount "${m[@]}" "$MNT"
assert_eq "$(fingerprint "${m[@]}")" "$before" "the members' fingerprint"

# split K M: each half of the pool is written while the other is away.
split() {
    local half first second before
    step "the halves of $1+$2, written apart"
    new_pool $(($1 + $2)) --parity "$2" --segment-size 1M
    first=("${MEMBERS[@]:0:$1}") second=("${MEMBERS[@]:$1}")
    mkdir -p away
    for half in first second; do
        local -n present=$half
        mv "${MEMBERS[@]}" away
        for dir in "${present[@]}"; do mv "away/${dir##*/}" "$dir"; done
        mount_pool -o rebuild=manual
        echo "$half" >"$MNT/$half"
        unmount_pool
        mv away/* "${MEMBERS[0]%/*}"
    done
    before=$(fingerprint "${MEMBERS[@]}")
    assert_fails 'apart|diverged' hadafs mount "${MEMBERS[@]}" "$MNT"
    assert_contains "$OUTPUT" "${first[0]}"
    assert_contains "$OUTPUT" "${second[0]}"
    assert_eq "$(fingerprint "${MEMBERS[@]}")" "$before" "the members' fingerprint"

    # The way out is to choose a half, and move the other away.
    mv "${first[@]}" away
    mount_pool
    rebuild_pool
    assert_eq "$(ls "$MNT")" second "the listing"
    unmount_pool
    rm -r away
}
split 2 2
split 3 3
