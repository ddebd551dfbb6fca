#!/bin/bash
# Status in each form and state, events, progress, and the exit statuses of rebuild, scrub and replace.
# seconds: 20
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"
PROMTOOL=$(unpack_packages prometheus)/usr/bin/promtool

# on_terminal COMMAND...: runs it on a pseudo-terminal, and leaves all that it drew in $OUTPUT.
on_terminal() {
    OUTPUT=$(env -u NO_COLOR TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' "$@" </dev/null)
}
has_colour() { [[ $OUTPUT =~ $'\e'\[[0-9\;]*3[0-7]m ]]; }

# check_metrics PATH: leaves them in the file metrics.txt.
check_metrics() {
    hadafs status --prometheus "$1" >metrics.txt || (($? >= 3))
    "$PROMTOOL" check metrics <metrics.txt
}
metric() { awk -v name="hadafs_$1{" -v label="${2:-pool}" 'index($0, name) == 1 && index($0, label) { print $NF }' metrics.txt; }

# damage INDEX...: spoils the start of the first segment in these members.
damage() {
    local index shards
    for index; do
        shards=("${MEMBERS[index]}"/shard-*)
        dd if=/dev/urandom of="${shards[0]}" bs=64k count=1 conv=notrunc status=none
    done
}

# A shell would run "touch" on seeing this name.
# shellcheck disable=SC2016
hook='hook $(touch injected); x'
cat >"$hook" <<END
#!/bin/sh
echo "\$HADAFS_EVENT|\$HADAFS_MEMBER|\$HADAFS_MOUNT_POINT|\$HADAFS_POOL|\$#|\$HADAFS_BYTES|\$HADAFS_MESSAGE" >>"$WORK/events"
END
chmod +x "$hook"
saw_event() { grep -qsF "$1|${2:-}|$MNT|$pool|0|" events; }

new_members 6
MEMBERS[1]+=$' "quoted" \\ ;'
shown=${MEMBERS[1]//\\/\\\\}
create_pool --segment-size 4M
mount_pool
random_file data 24M
cp data "$MNT/big"$'\n\xff'
echo small >"$MNT/small"
options=rebuild=manual,rebuild_rate=12M,on_event=$hook
remount_pool -o "$options"
pool=$(pool_status .pool)

step "healthy"
assert_exit 0 hadafs status "$MNT"
for part in "healthy: All data is safe. Any 2 members can be lost." " MiB used" " free" " reclaimable" "scrub    never"; do
    assert_contains "$OUTPUT" "$part"
done
[[ $OUTPUT != *$'\e'* && $OUTPUT != *"What to do"* ]] || fail "more than was needed: $OUTPUT"
assert_status ".state == \"healthy\" and .pid == $DAEMON and .mount_point == \"$MNT\" and .unreadable_files == []"
check_metrics "$MNT"
assert_eq "$(metric pool_state '"healthy"') $(metric spare_members)" "1 2"
assert_ge "$(metric used_bytes)" $((24 * MIB))
on_terminal "$HADAFS" status "$MNT"
has_colour || fail "no colour on a terminal"
on_terminal env NO_COLOR=1 "$HADAFS" status "$MNT"
[[ $OUTPUT != *$'\e'* ]] || fail "NO_COLOR was ignored"
assert_fails "cannot write" sh -c "'$HADAFS' status '$MNT' >/dev/full"

step "a member leaves and returns"
mv "${MEMBERS[5]}" away
wait_until 10 saw_event member_lost "${MEMBERS[5]}"
mv away "${MEMBERS[5]}"
wait_until 10 saw_event member_returned "${MEMBERS[5]}"
hadafs rebuild "$MNT" >/dev/null
rm events

step "degraded, as --watch sees it happen"
"$HADAFS" status --watch --json "$MNT" >watched &
wait_until 10 test -s watched
lose_members 1
wait_until 10 grep -q '"state":"degraded"' watched
kill $!
assert_eq "$(head -n 1 watched | jq -r .state)" healthy
on_terminal timeout --foreground 1.5 "$HADAFS" status --watch "$MNT"
assert_contains "$OUTPUT" $'\e[2J'
timeout 10 "$HADAFS" status --watch "$MNT" | head -n 1 >/dev/null || (($? == 3))
assert_exit 3 hadafs status "$MNT"
for part in "1 more member can be lost" "What to do" "hadafs replace $MNT \$'$shown' NEW"; do
    assert_contains "$OUTPUT" "$part"
done
[[ $(grep ^missing <<<"$OUTPUT") == *"$shown" ]] || fail "the missing member is not named: $OUTPUT"
check_metrics "$MNT"
assert_eq "$(metric member_healthy quoted) $(metric spare_members)" "0 1"
wait_until 10 saw_event member_lost "${MEMBERS[1]}"

step "unmounted, without writing"
unmount_pool
before=$(fingerprint "${MEMBERS[0]%/*}")
assert_exit 3 hadafs status "${MEMBERS[4]}"
assert_contains "$OUTPUT" "not mounted"
assert_exit 3 hadafs status --json "${MEMBERS[4]}"
assert_eq "$(jq -c '[.state, .pid, .mount_point, .can_lose]' <<<"$OUTPUT")" '["degraded",null,null,1]'
check_metrics "${MEMBERS[4]}"
mount_pool -o ro
assert_fails "read-only" hadafs rebuild "$MNT"
unmount_pool
assert_eq "$(fingerprint "${MEMBERS[0]%/*}")" "$before" "the members"

step "rebuild: plain lines in a pipe, a bar on a terminal"
mount_pool -o "$options"
assert_exit 0 hadafs rebuild "$MNT"
for part in "rebuilding: " "where Reed-Solomon would read" "healthy: "; do assert_contains "$OUTPUT" "$part"; done
[[ $OUTPUT != *[$'\e\r']* ]] || fail "a pipe got control characters"
wait_until 10 saw_event rebuild_finished
lose_members 2
on_terminal env NO_COLOR=1 "$HADAFS" rebuild "$MNT"
[[ $OUTPUT =~ rebuilding\ \[=+\> ]] || fail "no bar: $OUTPUT"
if has_colour; then fail "NO_COLOR was ignored"; fi
check_metrics "$MNT"
assert_ge "$(metric rebuild_reed_solomon_bytes)" "$(metric rebuild_read_bytes)"

step "rebuild exits 3 while a member cannot be rebuilt; replace moves it"
lose_members 3
mkdir "${MEMBERS[3]}" && touch "${MEMBERS[3]}/not-ours"
hadafs rebuild --json "$MNT" >result || echo $? >>result
assert_eq "$(jq -sc '[.[0].state, .[1]]' result)" '["degraded",3]'
assert_fails "$WORK/nowhere" hadafs replace "$MNT" nowhere new
assert_fails "$MNT" hadafs replace "$MNT" "${MEMBERS[3]}" "$MNT/inside"
assert_exit 0 hadafs replace "$MNT" "${MEMBERS[3]}" new
MEMBERS[3]=$WORK/new

step "scrub heals, and status remembers it"
damage 0
hadafs scrub --json "$MNT" >result
assert_eq "$(jq -c '[.state, .scrub.healed_files, .unreadable_files]' result)" '["healthy",1,[]]'
wait_until 10 saw_event damage_found "${MEMBERS[0]}"
unmount_pool
assert_exit 0 hadafs status "${MEMBERS[0]}"
assert_contains "$OUTPUT" "1 member file damaged, 1 healed"

step "damage beyond the parity: exit 4, and the file is named"
damage 0 1 2 3 4 5
mount_pool -o "$options"
assert_exit 4 hadafs scrub "$MNT"
assert_contains "$OUTPUT" 'big\x0a\xff'
assert_exit 4 hadafs status "$MNT"
assert_contains "$OUTPUT" "from a backup"
check_metrics "$MNT"
assert_eq "$(metric unreadable_files)" 1
wait_until 10 saw_event data_lost
unmount_pool
assert_exit 4 hadafs status "${MEMBERS[0]}"
assert_contains "$OUTPUT" 'big\x0a\xff'
mount_pool -o "$options"
assert_exit 4 hadafs status "$MNT"
rm "$MNT"/big*
assert_exit 0 hadafs scrub "$MNT"

step "scrub, replace and extract show progress too"
new_members 6
flaky slow {0..5}
create_pool --segment-size 4M
unmount_pool
mount_pool
cp data "$MNT"
remount_pool
faults slow "delay_ms 20"
# shows_progress WORD ARGUMENTS...
shows_progress() {
    on_terminal env NO_COLOR=1 "$HADAFS" "${@:2}"
    [[ $OUTPUT =~ $1\ \[[=\>\ ]+\] ]] || fail "no bar: $OUTPUT"
}
shows_progress scrubbing scrub "$MNT"
assert_exit 0 hadafs scrub "$MNT"
assert_contains "$OUTPUT" "scrubbing: "
shows_progress copying replace "$MNT" "${MEMBERS[1]}" second
assert_exit 0 hadafs replace "$MNT" "${MEMBERS[3]}" third
assert_contains "$OUTPUT" "copying: "
unmount_pool
shows_progress extracting extract --to out second
faults slow
MEMBERS[1]=$WORK/second MEMBERS[3]=$WORK/third
mount_pool -o rebuild=manual

step "a failed pool exits 4, mounted or not"
lose_members 1 3
find "${MEMBERS[0]}" -mindepth 1 -delete
assert_exit 4 hadafs status "$MNT"
assert_contains "$OUTPUT" "hadafs extract"
assert_exit 4 hadafs rebuild "$MNT"
hadafs unmount "$MNT" 2>/dev/null || true
assert_exit 4 hadafs status --json "${MEMBERS[5]}"
assert_eq "$(jq -r .state <<<"$OUTPUT")" failed
[[ ! -e injected && ! -e /injected ]] || fail "on_event went through a shell"
