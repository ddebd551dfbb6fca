#!/bin/bash
# Paths, sizes and options are taken as people type them, and mistakes get the cause and the next step.
# seconds: 5
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

step "mistakes in the command line exit 2, with a suggestion"
assert_exit 2 hadafs
assert_exit 2 hadafs staus "$MNT"
assert_contains "$OUTPUT" "'status'"
assert_exit 2 hadafs mont a b
assert_contains "$OUTPUT" "'mount'"
assert_exit 2 hadafs create --party 3 a b c d e
assert_contains "$OUTPUT" "'--parity'"
assert_exit 2 hadafs create --segment-size lots a b c d
assert_contains "$OUTPUT" "such as 512K"
assert_exit 2 hadafs mount -o rebuild_dealy=1 a "$MNT"
assert_contains "$OUTPUT" "Did you mean 'rebuild_delay'?"
assert_exit 2 hadafs ./a "$MNT" -o timeout=soon
assert_contains "$OUTPUT" "give seconds"
assert_exit 2 hadafs mount "$MNT"
assert_exit 2 hadafs status --json --prometheus "$MNT"

step "create refuses before it writes"
assert_exit 1 hadafs create a b c
assert_exit 1 hadafs create a b c ./a/
assert_exit 1 hadafs create --parity 5 {a..h}
assert_exit 1 hadafs create --data 6 --parity 4 {a..j}
for valid in 2 3 4; do grep -qw "$valid" <<<"$OUTPUT" || fail "parity $valid is not offered: $OUTPUT"; done
mkdir used && touch used/file
assert_exit 1 hadafs create a b c used
assert_contains "$OUTPUT" "$WORK/used"
[[ ! -e a ]] || fail "a refused create made a directory"

step "sizes in any spelling, and three and four parities"
for size in 8m 8M 8MiB; do
    new_pool 6 --segment-size "$size"
    assert_eq "$(hadafs status --json "${MEMBERS[0]}" | jq .segment_bytes)" $((8 * MIB)) "the segment size from $size"
done
for parity in 3 4; do
    new_pool 8 --parity "$parity"
    assert_eq "$(hadafs status --json "${MEMBERS[0]}" | jq -c '[.data_shards, .can_lose]')" "[$((8 - parity)),$parity]"
done

step "odd member paths"
mkdir real "odd mount"
ln -s real link
ln -s "odd mount" mount-link
hostile=$'new\nline\e[31m"\\'
odd=("with space" "a,b:c=d" $'latin\xe9' "$hostile" link/inner/ ./-dash)
hadafs create "${odd[@]}" >created
hadafs mount -o rebuild=manual ./link//inner/../inner/ mount-link/
random_file data 3M
cp data "odd mount/"
hadafs status --json "odd mount/." >status.json
assert_eq "$(jq -r .mount_point status.json)" "$WORK/odd mount"
assert_eq "$(jq -r '.members[].path' status.json | sed "s|^$WORK/||" | sort | paste -sd'|')" \
    "-dash|a,b:c=d|latin\\xe9|new\\x0aline\\x1b[31m\"\\\\|real/inner|with space" "the members"
assert_eq "$(hadafs status --json $'latin\xe9' | jq .pid)" "$(jq .pid status.json)" "the daemon found from a member"
(cd real && hadafs unmount ../mount-link)

step "a member that is gone, behind a symlink, is a missing member; names stay text"
rm -r real/inner "$hostile"
hadafs mount -o "rebuild=manual,log=\"$WORK/odd,name.log\"" "${odd[@]}" "odd mount" 2>warning
assert_contains "$(<warning)" degraded
assert_same data "odd mount/data"
for form in --json --prometheus ""; do hadafs status $form "odd mount" >>shown || (($? == 3)); done
cat warning created "odd,name.log" >>shown
iconv -f utf-8 -t utf-8 shown >/dev/null || fail "some output is not UTF-8"
if grep -qP '[\x00-\x09\x0b-\x1f]|^line' shown; then fail "a control character was printed: $(cat -v shown)"; fi
assert_exit 0 hadafs replace mount-link "$WORK/new\\x0aline\\x1b[31m\"\\\\" fresh,2
assert_exit 0 hadafs replace "odd mount" link/inner/ $'fresh \xff'
[[ -e fresh,2/label && -e $'fresh \xff/label' && ! -e $hostile ]] || fail "the members did not move"
hadafs unmount "odd mount/"

step "errors name the path, the cause and the next step"
new_pool 4
before=$(fingerprint "${MEMBERS[@]}")
assert_fails "$WORK/absent: .*does not exist.*mkdir" hadafs mount "${MEMBERS[@]}" absent
assert_fails "$WORK/data: .*not a directory" hadafs mount "${MEMBERS[@]}" data
assert_fails "$WORK/used" hadafs mount used "$MNT"
assert_fails "$WORK/used" hadafs status used
assert_fails "${MEMBERS[1]}" hadafs mount "${MEMBERS[0]}" "${MEMBERS[1]}"
assert_fails "${MEMBERS[0]}" hadafs mount "${MEMBERS[0]}" "$WORK"
assert_fails "$WORK/absent: on_event cannot run it" hadafs mount -o on_event=absent "${MEMBERS[0]}" "$MNT"
assert_fails "$WORK/absent/log: .*another log file" hadafs mount -o log=absent/log "${MEMBERS[0]}" "$MNT"
assert_fails "inside $MNT" hadafs mount -o "log=$MNT/log" "${MEMBERS[0]}" "$MNT"
assert_fails "inside ${MEMBERS[1]}" hadafs mount -o "ro,log=${MEMBERS[1]}/log" "${MEMBERS[0]}" "$MNT"
ln -s loop loop
assert_fails "$WORK/loop: too many levels" hadafs mount loop "$MNT"
for command in unmount rebuild scrub; do assert_fails "$MNT: no hadafs pool.*findmnt" hadafs "$command" "$MNT"; done
assert_eq "$(fingerprint "${MEMBERS[@]}")" "$before" "the members after refused commands"
mount -t tmpfs other "$MNT"
assert_fails "tmpfs, not hadafs" hadafs unmount "$MNT"
is_mounted || fail "unmount took another filesystem"
