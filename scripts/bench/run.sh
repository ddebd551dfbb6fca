#!/bin/bash
# The benchmark's main loop, which scripts/bench.sh starts with its settings in the environment.
# It appends "FIGURE <tab> FILESYSTEM <tab> VALUE" lines to $RESULTS. Where a figure can be measured several
# times in a round, a fourth column has the round.
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/../../tests/shell/lib.sh"
# shellcheck source=scripts/bench/filesystems.sh
source "$ROOT/scripts/bench/filesystems.sh"
# shellcheck source=scripts/bench/table.sh
source "$ROOT/scripts/bench/table.sh"
# shellcheck source=scripts/bench/aged.sh
source "$ROOT/scripts/bench/aged.sh"
# shellcheck source=scripts/bench/scale.sh
source "$ROOT/scripts/bench/scale.sh"
# shellcheck source=scripts/bench/size.sh
source "$ROOT/scripts/bench/size.sh"
# shellcheck source=scripts/bench/shapes.sh
source "$ROOT/scripts/bench/shapes.sh"
# shellcheck source=scripts/bench/spread.sh
source "$ROOT/scripts/bench/spread.sh"

unset ROUND

# record FIGURE VALUE: for $CONTESTANT if that is set, and otherwise for $FS.
record() {
    printf '%s\t%s\t%s\n' "${PREFIX:-}$1" "${CONTESTANT:-$FS}" "$2${ROUND:+$'\t'$ROUND}" >>"$RESULTS"
    step "${CONTESTANT:-$FS}: ${PREFIX:-}$1 $2"
}

about() { printf '%s\tabout\t%s\n' "$1" "$2" >>"$RESULTS"; }

# timed COMMAND...: sets ELAPSED, in seconds.
timed() {
    local start=$EPOCHREALTIME
    "$@"
    ELAPSED=$(awk "BEGIN { printf \"%.6f\", $EPOCHREALTIME - $start }")
}

# Clock ticks in which the processors wanted to run, and those of them that a hypervisor gave to others.
busy_ticks() { awk '/^cpu / { print $2 + $3 + $4 + $7 + $8 + $9, $9 }' /proc/stat; }

# take_turn hadafs|baseline|PEER: runs the table once. The baseline is hadafs, with another binary.
take_turn() {
    local CONTESTANT=$1 FS=$1 HADAFS=$HADAFS ROUND=$round
    if [[ $1 == baseline ]]; then FS=hadafs HADAFS=$BASELINE; fi
    run_table
}

# has_time_for_round ROUNDS_DONE: whether another round of average length would end within $MINUTES.
has_time_for_round() { [[ ! $MINUTES ]] || (($1 == 0 || SECONDS + SECONDS / $1 <= MINUTES * 60)); }

if [[ $BASELINE ]]; then about baseline "${BASELINE##*/}"; fi
about cpu "$(awk -F': ' '/^model name/ { print $2; exit }' /proc/cpuinfo)"
about cores "$(nproc)"
about memory_gib "$(awk '/^MemTotal/ { printf "%.0f", $2 / 1048576 }' /proc/meminfo)"
about kernel "$(uname -r | cut -d. -f1,2)"
about host_filesystem "$(findmnt -no FSTYPE -T "$WORK")"
about storage "$STORAGE"
about rounds "$ROUNDS"
about size_mib "$SIZE_MIB"
about files "$FILES"
about data_mib "$DATA_MIB"
about aged_mib "$AGED_MIB"
about tree_files "$(find "$SOURCE_TREE" -type f | wc -l)"

if [[ $TABLE_ROWS$SCALE_ROWS$SHAPES_ROW ]]; then make_sources; fi
if [[ $PEER_TREE ]]; then lay_peers_over_host; fi

read -r busy stolen < <(busy_ticks)
read -ra order <<<"hadafs ${BASELINE:+baseline} $PEERS"
for ((round = 0; round < ROUNDS; round++)); do
    has_time_for_round "$round" || break
    for name in "${order[@]}"; do take_turn "$name"; done
    # The order rotates, so that none always runs first, or always after the same one's writeback.
    order=("${order[@]:1}" "${order[0]}")
done
ROUNDS=$round
about rounds "$ROUNDS"
about stolen_percent "$(busy_ticks | awk "{ printf \"%.0f\", 100 * (\$2 - $stolen) / (\$1 - $busy + 1) }")"

FS=hadafs
for row in $SCALE_ROWS; do "scale_$row"; done
for row in $SIZE_ROWS; do "size_$row"; done
if [[ $SHAPES_ROW ]]; then compare_shapes; fi
if [[ $SPREAD_ROW ]]; then compare_spreads; fi
