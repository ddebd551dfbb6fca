#!/bin/bash
# usage: scripts/bench.sh [--rows ROW,...|--all] [--peers PEER,...|none] [--rounds N] [--minutes N] [--size MIB]
#                         [--files N] [--data MIB] [--storage loop|dirs] [--out DIR] [--publish]
#                         [--mounted-segments N] [--simulated-segments N] [--simulated-files N]
#        scripts/bench.sh --baseline OLD_BINARY [--quick] [--minutes N] [--rows ROW,...] [--rounds N] [--size MIB]
#                         [--storage loop|dirs] [--out DIR]
#
# Measures hadafs and its peers in turn, each on new storage of the same kind, and prints medians, spread
# and ratios. It empties the machine's page cache, and needs the machine to itself.
#
#   --rows     Rows or groups of them. The default is main,aged, which takes about ten minutes.
#              main: write read degraded random-read random-write small-write cached-write fsync sqlite copy untar
#                    find remove write-2+2. Processor time comes with write and read.
#              aged: interleaved pieces-256k overwritten pieces-16k full
#              table: write read random-read parallel random-write small-write fsync untar find remove
#                     read-1-gone random-read-1-gone rebuild read-2-gone link latency
#              scale: files directory data
#              size: mounted simulated
#              shapes: a few rows of the table, for hadafs in eight shapes
#              spread: the time to regain full redundancy, with six members and with twelve
#   --all      every group
#   --peers    mergerfs btrfs zfs-fuse glusterfs (btrfs; all four with the group "table")
#   --rounds   of each row (5; 3 if there are only scale, size, shapes and spread)
#   --minutes  starts no round of main, aged and table that would probably end after this long
#              (10 if none of --rows, --all, --peers, --rounds and --baseline is given)
#   --size     of the file that is streamed (1024). The files of the aged rows have a quarter.
#   --files    and --data: the large pool of the scale rows (1000000, 10240); the small one has a tenth
#   --mounted-segments, --simulated-segments and --simulated-files: the large pools of the size rows
#              (200000, 3000000, 10000000). At those sizes each row needs about 6 GiB of memory.
#   --storage  loop: six loop devices with direct I/O, with ext4 on them for whatever needs directories.
#              dirs: those get plain directories instead, which spares them a layer that btrfs still has.
#   --out      for results.tsv, chart.svg and a Markdown file for each group (target/bench)
#   --publish  also puts the measured tables into docs/performance.md and docs/shapes.md. Those of main, aged and
#              table go there only with all their rows and peers, and the chart goes with the last.
#
# With --baseline, two binaries of hadafs take turns at rows of main, aged and table, with no peers. It prints each
# row's ratio of new to old speed, with the lowest and highest over the rounds, and saves them in baseline.md.
#
#   --quick    --size 256 --rounds 8 --minutes 7, unless those are given
#
# Settings: HADAFS (a binary to measure in place of the release build), HADAFS_TEST_DIR (where the storage goes),
# HADAFS_TESTS (the binary of the Rust tests, for the simulated row, in place of a release build of them).
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

main="write read degraded random-read random-write small-write cached-write fsync sqlite copy untar find remove"
main+=" write-2+2"
aged="interleaved pieces-256k overwritten pieces-16k full"
table="write read random-read parallel random-write small-write fsync untar find remove"
table+=" read-1-gone random-read-1-gone rebuild read-2-gone link latency"
# The rows of those three groups, in the order in which they run.
in_turns="write read degraded random-read parallel random-write small-write cached-write fsync sqlite copy untar find"
in_turns+=" remove read-1-gone random-read-1-gone rebuild read-2-gone link latency write-2+2 $aged"
scale="files directory data"
size="mounted simulated"
all_peers="mergerfs btrfs zfs-fuse glusterfs"

out=$TARGET/bench publish=() quick=
unset rows peers ROUNDS SIZE_MIB MINUTES BASELINE
export FILES=1000000 DATA_MIB=10240 STORAGE=loop
export MOUNTED_SEGMENTS=200000 SIMULATED_SEGMENTS=3000000 SIMULATED_FILES=10000000
while (($#)); do
    case $1 in
    --publish) publish=(--publish "$ROOT/docs") && shift && continue ;;
    --quick) quick=1 && shift && continue ;;
    --all) rows=main,aged,table,scale,size,shapes,spread && shift && continue ;;
    -h | --help) sed -n '2,/^set /s/^# \?//p' "$0" && exit ;;
    --baseline) BASELINE=${2:-} ;;
    --minutes) MINUTES=${2:-} ;;
    --rows) rows=${2:-} ;;
    --peers) peers=${2:-} ;;
    --rounds) ROUNDS=${2:-} ;;
    --size) SIZE_MIB=${2:-} ;;
    --files) FILES=${2:-} ;;
    --data) DATA_MIB=${2:-} ;;
    --mounted-segments) MOUNTED_SEGMENTS=${2:-} ;;
    --simulated-segments) SIMULATED_SEGMENTS=${2:-} ;;
    --simulated-files) SIMULATED_FILES=${2:-} ;;
    --storage) STORAGE=${2:-} ;;
    --out) out=${2:-} ;;
    *) die "unknown argument '$1'. See --help." ;;
    esac
    shift 2 || die "$1 needs a value. See --help."
done
if [[ -v BASELINE ]]; then
    [[ -f $BASELINE && -x $BASELINE ]] || die "--baseline needs a binary of hadafs, and '$BASELINE' is not executable."
    BASELINE=$(realpath "$BASELINE")
    : "${peers=none}"
    if [[ $quick ]]; then : "${SIZE_MIB=256}" "${ROUNDS=8}" "${MINUTES=7}"; fi
elif [[ $quick ]]; then
    die "--quick needs --baseline."
elif [[ ! -v rows && ! -v peers && ! -v ROUNDS ]]; then
    : "${MINUTES=10}"
fi
: "${rows=main,aged}" "${SIZE_MIB=1024}"
if [[ ,$rows, == *,table,* ]]; then : "${peers=$all_peers}"; else : "${peers=btrfs}"; fi
large_pools=("$MOUNTED_SEGMENTS" "$SIMULATED_SEGMENTS" "$SIMULATED_FILES")
for number in "${ROUNDS-1}" "$SIZE_MIB" "$FILES" "$DATA_MIB" "${MINUTES-1}" "${large_pools[@]}"; do
    [[ $number =~ ^[1-9][0-9]*$ ]] || die "'$number' is not a positive whole number."
done
((SIZE_MIB >= 8 && SIZE_MIB % 8 == 0)) || die "--size must be a multiple of 8."
((FILES >= 1000 && DATA_MIB >= 10)) || die "--files must be at least 1000, and --data at least 10."
for number in "${large_pools[@]}"; do
    ((number >= 10000)) || die "the pools of the size rows need at least 10000 segments or files."
done
[[ $STORAGE == loop || $STORAGE == dirs ]] || die "--storage is loop or dirs, not '$STORAGE'."

# choose CHOSEN ALL: the words of ALL that are in CHOSEN, in the order of ALL.
choose() {
    local word
    for word in $2; do
        if [[ " $1 " == *" $word "* ]]; then printf '%s ' "$word"; fi
    done
}
rows=${rows//,/ } && rows=${rows/main/$main} && rows=${rows/aged/$aged}
rows=${rows/table/$table} && rows=${rows/scale/$scale} && rows=${rows/size/$size}
peers=${peers//,/ } && peers=${peers/none/}
for row in $rows; do
    [[ $(choose "$row" "$in_turns $scale $size shapes spread") ]] || die "there is no row '$row'. See --help."
done
for peer in $peers; do [[ $(choose "$peer" "$all_peers") ]] || die "there is no peer '$peer'. See --help."; done
TABLE_ROWS=$(choose "$rows" "$in_turns")
SCALE_ROWS=$(choose "$rows" "$scale")
SIZE_ROWS=$(choose "$rows" "$size")
SHAPES_ROW=$(choose "$rows" shapes)
SPREAD_ROW=$(choose "$rows" spread)
PEERS=$(choose "$peers" "$all_peers")
if [[ $TABLE_ROWS ]]; then : "${ROUNDS=5}"; else : "${ROUNDS=3}"; fi
export ROUNDS SIZE_MIB MINUTES=${MINUTES:-} BASELINE=${BASELINE:-}
if [[ $BASELINE && $SCALE_ROWS$SIZE_ROWS$SHAPES_ROW$SPREAD_ROW$PEERS${publish[*]} ]]; then
    die "--baseline compares only rows of main, aged and table, and takes neither peers nor --publish."
fi

require_fuse
require_root "to install packages and to mount filesystems and loop devices"
install_packages attr e2fsprogs fio fuse3 iproute2 jq python3
PEER_TREE=
if [[ $PEERS && $TABLE_ROWS ]]; then PEER_TREE=$(unpack_packages btrfs-progs mergerfs zfs-fuse glusterfs-server); fi
build_release
DEFRAGMENT=1
for binary in "$HADAFS" ${BASELINE:+"$BASELINE"}; do
    if [[ $(choose "$TABLE_ROWS" "overwritten pieces-16k") && $("$binary" --help) != *"  defragment "* ]]; then
        echo "$binary has no command 'defragment', so the reads after it are left out."
        DEFRAGMENT=
    fi
done
if [[ $(choose "$TABLE_ROWS" "link latency") || $SPREAD_ROW ]]; then build_flaky_disk; fi
if [[ $(choose "$SIZE_ROWS" simulated) ]]; then
    if [[ ! ${HADAFS_TESTS:-} ]]; then
        HADAFS_TESTS=$(cargo test --release --locked --manifest-path "$ROOT/Cargo.toml" --bin hadafs --no-run \
            --message-format json-render-diagnostics | jq -r '.executable // empty')
    fi
    HADAFS_TESTS=$(realpath -e "$HADAFS_TESTS")
    export HADAFS_TESTS
fi

mkdir -p "$out"
RESULTS=$(realpath "$out")/results.tsv
: >"$RESULTS"
export TABLE_ROWS SCALE_ROWS SIZE_ROWS SHAPES_ROW SPREAD_ROW PEERS PEER_TREE RESULTS DEFRAGMENT
# GlusterFS listens on every address, so the run gets a network of its own with nothing but loopback.
status=0
TIME_LIMIT_SECONDS=${TIME_LIMIT_SECONDS:-14400} unshare --net bash "$ROOT/scripts/bench/run.sh" || status=$?
# What a broken run did measure is shown, but not published.
if ((status != 0)); then publish=(); fi
python3 -B "$ROOT/scripts/bench/report.py" "$RESULTS" "${publish[@]}"
exit "$status"
