# What every shell test starts with:
#
#     #!/bin/bash
#     # One line on what the test shows.
#     # seconds: 20                              about how long it takes; the longest are started first
#     # shellcheck source=tests/shell/lib.sh
#     source "$(dirname "$0")/lib.sh"
#
# Sourcing this file runs the test again in mount and process namespaces of its own, in the empty
# directory $WORK, under "set -euo pipefail" and a limit of $TIME_LIMIT_SECONDS. However the test ends, its
# processes, mounts, loop devices and files go with it, so it needs no cleanup. $HADAFS names the binary.
# shellcheck shell=bash
set -Eeuo pipefail
shopt -s inherit_errexit
export LC_ALL=C
# shellcheck source=scripts/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../scripts/lib.sh"

HADAFS=$(realpath -m "${HADAFS:-$RELEASE/hadafs}")
export HADAFS
export RIGS=$ROOT/tests/rigs
SOURCE_TREE=$(python_library)
export SOURCE_TREE
export KIB=1024 MIB=$((1024 * 1024))

run_in_sandbox() {
    local limit=${TIME_LIMIT_SECONDS:-600} status=0 sandbox
    require_root "to mount filesystems and loop devices"
    require_fuse
    [[ -x $HADAFS ]] || die "$HADAFS is missing. Run scripts/test.sh, or set HADAFS."
    # Not /tmp, which may be in memory: some tests count reads from the disk.
    WORK=$(realpath "$(mktemp -d "${HADAFS_TEST_DIR:-/var/tmp}/hadafs-test.XXXXXX")")
    chmod 755 "$WORK"
    # The shell in the middle is process 1: it reaps daemons, and its end kills all that is left.
    # shellcheck disable=SC2016
    HADAFS_SANDBOX=$WORK unshare --mount --pid --kill-child --mount-proc \
        bash -c 'timeout -k 3 "$@"; exit $?' sandbox "$limit" bash "$(realpath "$0")" "$@" </dev/null &
    sandbox=$!
    trap 'kill -KILL "$sandbox"' INT TERM HUP
    wait "$sandbox" || status=$?
    if ((status != 0 && SECONDS >= limit)); then echo "FAILED: still running after $limit s"; fi
    if ((status != 0)); then
        find "$WORK" -maxdepth 1 -name '*.log' -size +0 -exec tail -v -n 30 {} +
    fi
    if [[ ${KEEP_WORK:-} ]]; then echo "Kept $WORK"; else rm -rf --one-file-system "$WORK"; fi
    exit "$status"
}
if [[ ! ${HADAFS_SANDBOX:-} ]]; then run_in_sandbox "$@"; fi
WORK=$HADAFS_SANDBOX
unset HADAFS_SANDBOX
cd "$WORK"
# Killed daemons leave their sockets and mount records in these.
for dir in /run/hadafs /run/mount; do mount --mkdir -t tmpfs -o mode=755 private "$dir"; done

MNT=$WORK/mnt        # where mount_pool mounts
LOG=$WORK/daemon.log # the daemons' stderr. The end of each $WORK/*.log is shown after a failure.
MEMBERS=()           # the current pool's directories
DAEMON=              # the pid of the current mount's daemon
mkdir "$MNT"

hadafs() { "$HADAFS" "$@"; }

## Reporting and assertions

step() { printf '[%3d s] %s\n' "$SECONDS" "$*"; }

# measured TEXT: a figure, which scripts/test.sh shows even when the test passes.
measured() { echo "measured: $*"; }

fail() {
    local frame
    echo "FAILED: $*" >&2
    for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
        echo "    at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}" >&2
    done
    exit 1
}
trap 'fail "status $? from: $BASH_COMMAND"' ERR

# assert_eq ACTUAL EXPECTED [WHAT]
assert_eq() { [[ $1 == "$2" ]] || fail "${3:-the value} is '$1', not '$2'"; }

# assert_le ACTUAL LIMIT [WHAT], and assert_ge. The numbers may have fractions.
assert_le() { compare_numbers "$1" '<=' "$2" || fail "${3:-the value} is '$1', above $2"; }
assert_ge() { compare_numbers "$1" '>=' "$2" || fail "${3:-the value} is '$1', below $2"; }
compare_numbers() { [[ $1 =~ ^-?[0-9.]+$ && $3 =~ ^-?[0-9.]+$ ]] && awk "BEGIN { exit !($1 $2 $3) }"; }

# assert_contains TEXT PART
assert_contains() { [[ $1 == *"$2"* ]] || fail "'$2' is not in: $1"; }

# assert_exit STATUS COMMAND...: leaves the command's stdout and stderr in $OUTPUT.
assert_exit() {
    local expected=$1 status=0
    shift
    OUTPUT=$("$@" 2>&1) || status=$?
    ((status == expected)) || fail "status $status, not $expected, from: $*"$'\n'"$OUTPUT"
}

# assert_lacks TEXT PATTERN: nothing in it matches (grep -iE).
assert_lacks() { if grep -qiE -- "$2" <<<"$1"; then fail "'$2' is in: $1"; fi; }

# assert_fails PATTERN COMMAND...: the command fails, and says something that matches (grep -iE).
assert_fails() {
    local pattern=$1
    shift
    if OUTPUT=$("$@" 2>&1); then fail "no error from: $*"$'\n'"$OUTPUT"; fi
    grep -qiE -- "$pattern" <<<"$OUTPUT" || fail "'$pattern' is not in the error from: $*"$'\n'"$OUTPUT"
}

# assert_same EXPECTED ACTUAL: two files or trees have the same names and bytes.
assert_same() { diff -rq --no-dereference "$1" "$2" >&2 || fail "$2 differs from $1"; }

# run_cases FUNCTION...: runs each with no tree "expected". The test's arguments, if any, choose among them.
CHOSEN_CASES=("$@")
run_cases() {
    local name
    for name in "${CHOSEN_CASES[@]:-$@}"; do
        [[ " $* " == *" $name "* ]] || fail "there is no case '$name'. Choose from: $*"
        rm -rf "$WORK/expected"
        "$name"
    done
}

## Numbers, data and time

# ratio A B: A / B, to three places.
ratio() { awk "BEGIN { printf \"%.3f\", ($1) / ($2) }"; }

now_ms() { echo $((${EPOCHREALTIME/./} / 1000)); }

# random_file PATH SIZE
random_file() { head -c "$2" /dev/urandom >"$1"; }

# disk_bytes PATH...: the space that they take up together.
disk_bytes() { du -scB1 "$@" | awk 'END { print $1 }'; }

# fingerprint DIR...: changes if anything in them is created, removed or written.
fingerprint() { find "$@" -printf '%p %y %s %T@ %C@\n' | sort | cksum; }

# evict DIR...: drops their files from the page cache, and leaves other tests' files there.
evict() {
    find "$@" -type f -exec sync {} +
    find "$@" -type f -exec dd if={} iflag=nocache count=0 status=none ';'
}

# wait_until SECONDS COMMAND...
wait_until() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS <= deadline)) || fail "still false after $1 s: ${*:2}"
        sleep 0.02
    done
}

# assert_within SECONDS COMMAND...: for promised deadlines, never for speed. Leaves the time taken in $TOOK.
assert_within() {
    local start=$EPOCHREALTIME
    "${@:2}"
    TOOK=$(ratio "$EPOCHREALTIME - $start" 1)
    assert_le "$TOOK" "$1" "the time in seconds for '${*:2}'"
}

# put NAME SIZE: writes random bytes to $WORK/expected/NAME, and with dd and fsync to $MNT/NAME.
put() {
    mkdir -p "$WORK/expected"
    random_file "$WORK/expected/$1" "$2"
    dd if="$WORK/expected/$1" of="$MNT/$1" bs=1M conv=fsync status=none
}

## Pools and mounts

# new_members COUNT: sets MEMBERS to that many new, empty directories.
new_members() {
    local top index
    top=$(mktemp -d "$WORK/pool.XXX")
    chmod 755 "$top"
    MEMBERS=()
    for ((index = 0; index < $1; index++)); do MEMBERS+=("$top/m$index"); done
    mkdir "${MEMBERS[@]}"
}

# create_pool [CREATE OPTIONS]: makes a pool of MEMBERS.
create_pool() { hadafs create "$@" "${MEMBERS[@]}" >/dev/null; }

# new_pool COUNT [CREATE OPTIONS]
new_pool() {
    new_members "$1"
    create_pool "${@:2}"
}

# Reads the mount table, because a dead or hung mount cannot be asked.
is_mounted() { grep -qF " ${1:-$MNT} " /proc/self/mounts; }

is_running() { [[ -e /proc/$1 ]] && ! grep -qs '^State:.Z' "/proc/$1/status"; }
has_ended() { ! is_running "$1"; }

# mount_pool [-o OPTIONS]: mounts MEMBERS on $MNT, and sets DAEMON.
mount_pool() { mount_dirs "$@" "${MEMBERS[@]}"; }

# mount_dirs [-o OPTIONS] DIR...
mount_dirs() {
    "$HADAFS" mount -f "$@" "$MNT" >>"$LOG" 2>&1 &
    DAEMON=$!
    wait_until 60 daemon_answers
}

daemon_answers() {
    is_running "$DAEMON" || fail "the daemon ended instead of mounting"
    is_mounted && [[ $(hadafs status --json "$MNT" 2>/dev/null) =~ \"pid\":\ *${DAEMON}[^0-9] ]]
}

# Unmounts, and requires the daemon to end well.
unmount_pool() {
    hadafs unmount "$MNT" >>"$LOG" 2>&1 || fail "unmount ended with status $?"
    wait "$DAEMON" || fail "the daemon ended with status $?"
}

# remount_pool [-o OPTIONS]
remount_pool() {
    unmount_pool
    mount_pool "$@"
}

# Kills the daemon as a crash would, and leaves its dead mount point.
kill_daemon() {
    kill -KILL "$DAEMON"
    wait "$DAEMON" 2>/dev/null || true
}

# lose_members INDEX...: deletes them. A running daemon may add a file before it notices, hence the retries.
lose_members() {
    local index
    for index; do wait_until 10 rm -rf "${MEMBERS[index]}"; done
}

# daemon_io FIELD: a counter of /proc/PID/io, such as rchar or read_bytes.
daemon_io() { awk -v field="$1:" '$1 == field { print $2 }' "/proc/$DAEMON/io"; }

# assert_survives EXPECTED INDEX...: loses those members between two mounts, so that no cache or journal can
# answer, and compares $MNT with the tree EXPECTED. Leaves the pool mounted, degraded, with rebuild=manual.
assert_survives() {
    unmount_pool
    lose_members "${@:2}"
    mount_pool -o rebuild=manual
    assert_same "$1" "$MNT"
    assert_status '.state == "degraded" and .decoded_bytes > 0 and .journal_only_bytes == 0'
}

rebuild_pool() { assert_exit 0 hadafs rebuild "$MNT"; }

# shard_bytes INDEX: the length of all that member's shards.
shard_bytes() { find "${MEMBERS[$1]}" -name 'shard-*' -printf '%s\n' | awk '{ n += $1 } END { printf "%.0f", n }'; }

# names INDEX PATTERN: that member's files that match, sorted.
names() { find "${MEMBERS[$1]}" -name "$2" -printf '%f\n' | sort; }
holds() { [[ $(names "$1" "$2") ]]; }

# Sets HOLDERS to the members that have a journal, and OTHERS to the rest.
find_journal() {
    local index
    HOLDERS=() OTHERS=()
    for index in "${!MEMBERS[@]}"; do
        if holds "$index" 'journal-*'; then HOLDERS+=("$index"); else OTHERS+=("$index"); fi
    done
}

# assert_extracts EXPECTED [EXTRACT OPTIONS]: extract exits 0, and gives that tree.
assert_extracts() {
    rm -rf "$WORK/extracted"
    assert_exit 0 hadafs extract "${@:2}" --to "$WORK/extracted" "${MEMBERS[@]}"
    assert_same "$1" "$WORK/extracted"
}

## Buckets, which a pool of --segment-size 1024 has after 3 MiB

# A bucket's worth, and the newest quarter of that.
MOST_LOOSE=2560

loose_shards() { find "${MEMBERS[$1]}/" -maxdepth 1 -name 'shard-*' | wc -l; }
filed_shards() { find "${MEMBERS[$1]}/" -mindepth 3 -name 'shard-*' | sort; }
is_filed() { (($(loose_shards "$1") < MOST_LOOSE)); }

wait_until_filed() {
    local index
    for index; do wait_until 60 is_filed "$index"; done
}

## Status

# pool_status [JQ FILTER]: from "status --json" of the mount, whatever the pool's state. It gives the poll of
# the members a second to end.
pool_status() {
    local json status deadline=$((${EPOCHREALTIME/./} + 1000000))
    while :; do
        status=0
        json=$(hadafs status --json "$MNT") || status=$?
        [[ $json && $status != 2 ]] || fail "status ended with $status"
        [[ $json == *'"polling": true'* && ${EPOCHREALTIME/./} -lt $deadline ]] || break
    done
    jq -r "${1:-.}" <<<"$json"
}

# member INDEX: the jq filter for that member, as in: pool_status "$(member 2).state"
member() { echo "(.members[] | select(.path == \"${MEMBERS[$1]}\"))"; }

status_is() { [[ $(pool_status "$1") == true ]]; }

# assert_status JQ_CONDITION
assert_status() { status_is "$1" || fail "not true: $1"$'\n'"$(pool_status)"; }

# wait_status JQ_CONDITION [SECONDS]
wait_status() {
    local deadline=$((SECONDS + ${2:-60}))
    until status_is "$1"; do
        ((SECONDS <= deadline)) || fail "still false after ${2:-60} s: $1"$'\n'"$(pool_status)"
        sleep 0.1
    done
}

# wait_healthy [SECONDS]
wait_healthy() { wait_status '.state == "healthy"' "${1:-60}"; }

# wait_state STATE INDEX...
wait_state() {
    local index
    for index in "${@:2}"; do wait_status "$(member "$index").state == \"$1\""; done
}

# Neither status nor the log tells the user to destroy what may be the last copy.
assert_advice_is_harmless() {
    local harm='\b(empty|delete|erase|wipe) (it|them|the|that|this)\b'
    assert_lacks "$(hadafs status "$MNT" 2>&1 || true)" "$harm"
    assert_lacks "$(<"$LOG")" "$harm"
}

## Disks: ext4 on loop devices, which detach themselves when unmounted

# new_disk DIR SIZE [MOUNT OPTIONS]: mounts a blank filesystem, kept in DIR.img, on DIR.
new_disk() {
    mkdir -p "$1"
    rm -f "$1.img"
    truncate -s "$2" "$1.img"
    mkfs.ext4 -q -b 4096 -m 0 -E lazy_journal_init=1,nodiscard "$1.img"
    mount_disk "$1" "${3:-}"
}

# mount_disk DIR [MOUNT OPTIONS]: mounts DIR.img again.
mount_disk() { mount -o "loop,noinit_itable${2:+,$2}" "$1.img" "$1"; }

# new_disk_members COUNT SIZE [MOUNT OPTIONS]: new_members, each the root of a filesystem of its own.
new_disk_members() {
    local dir
    new_members "$1"
    for dir in "${MEMBERS[@]}"; do new_disk "$dir" "${@:2}"; done
}

## Disks in memory, which can be pulled out under a running daemon

# new_ram_members COUNT SIZE: new_members, each a tmpfs that is kept at DIR.real and shown at DIR.
new_ram_members() {
    local index
    new_members "$1"
    for index in "${!MEMBERS[@]}"; do
        mount --mkdir -t tmpfs -o "size=$2" disk "${MEMBERS[index]}.real"
        plug "$index"
    done
}

# more_ram_members SIZE...: appends one such directory of each size to MEMBERS, and sets ADDED to them.
more_ram_members() {
    local size index
    ADDED=()
    for size; do
        index=${#MEMBERS[@]}
        MEMBERS+=("${MEMBERS[0]%/*}/m$index")
        ADDED+=("${MEMBERS[index]}")
        mkdir "${MEMBERS[index]}"
        mount --mkdir -t tmpfs -o "size=$size" disk "${MEMBERS[index]}.real"
        plug "$index"
    done
}

# unplug INDEX...: takes away the topmost filesystem at their paths.
unplug() {
    local index
    for index; do umount --lazy "${MEMBERS[index]}"; done
}

# plug INDEX...: they return with their files.
plug() {
    local index
    for index; do mount --bind "${MEMBERS[index]}.real" "${MEMBERS[index]}"; done
}

# assert_can_spare INDEX...: assert_survives for these members and the tree "expected". They are only unplugged.
assert_can_spare() {
    unmount_pool
    unplug "$@"
    mount_pool -o rebuild=manual
    assert_same "$WORK/expected" "$MNT"
    assert_status '.state == "degraded" and .decoded_bytes > 0 and .journal_only_bytes == 0'
}

# cover INDEX MOUNT_OPTIONS: mounts a blank tmpfs over whatever is at that member's path.
cover() { mount -t tmpfs -o "$2" blank "${MEMBERS[$1]}"; }

## Members that misbehave. Each helper shows DIR.real at DIR, so a test can look behind it.

# hangable INDEX: puts bindfs in front of that member, for "hang INDEX" and "resume INDEX".
BINDFS=()
hangable() {
    local dir=${MEMBERS[$1]}
    move_behind "$dir"
    bindfs -f "$dir.real" "$dir" &
    BINDFS[$1]=$!
    wait_until 10 is_fronted "$dir"
}
hang() { kill -STOP "${BINDFS[$1]}"; }
resume() { kill -CONT "${BINDFS[$1]}"; }

# flaky NAME INDEX...: puts tests/rigs/flaky-disk in front of those members, for "faults NAME RULE...".
# It lists what it injects in $WORK/NAME.injected.
flaky() {
    local name=$1 index pairs=()
    faults "$name"
    for index in "${@:2}"; do
        move_behind "${MEMBERS[index]}"
        pairs+=("${MEMBERS[index]}.real" "${MEMBERS[index]}")
    done
    prlimit --nofile="$(ulimit -Hn)" "$FLAKY_DISK" "$WORK/$name.rules" "${pairs[@]}" >>"$WORK/$name.injected" &
    wait_until 10 is_fronted "${pairs[-1]}"
}

faults() {
    printf '%s\n' "${@:2}" >"$WORK/$1.rules.new"
    mv "$WORK/$1.rules.new" "$WORK/$1.rules"
}

is_fronted() { grep -qF " $1 fuse" /proc/self/mounts; }

move_behind() {
    mkdir "$1.real"
    mount --bind "$1" "$1.real"
}
