#!/bin/bash
# Power is cut under load, for real: six ext4 filesystems stop without flushing their logs. Then two members
# are lost. Nothing that was acknowledged may be missing. Settings: CUTS (20), SEED.
# seconds: 50
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"

RANDOM=${SEED:=1}
# A long commit interval keeps ext4's timer from saving what hadafs did not sync.
new_disk_members 6 256M commit=600
create_pool --segment-size 1M
mount_pool
mkdir expected
random_file expected/untouched 5M
cp expected/untouched "$MNT"
sync "$MNT/untouched"

wipe() { find "${MEMBERS[$1]}" -type f -delete; }

# cut_power ROUND INDEX...: and then those members are lost.
cut_power() {
    local dir index
    step "cut $1, then without members ${*:2}"
    python3 -B "$RIGS/power_cut.py" cut "$MNT" ledger.json "$SEED-$1" "$DAEMON" "${MEMBERS[@]}"
    wait "$DAEMON" 2>/dev/null || true
    for dir in "${MEMBERS[@]}"; do
        umount "$dir"
        mount_disk "$dir" commit=600
    done
    for index in "${@:2}"; do wipe "$index"; done
    mount_pool -o rebuild=manual
    python3 -B "$RIGS/power_cut.py" check "$MNT" ledger.json
    cmp expected/untouched "$MNT/untouched"
    rebuild_pool
}

for ((round = 1; round <= ${CUTS:-20}; round++)); do
    first=$((RANDOM % 6))
    cut_power "$round" "$first" $(((first + 1 + RANDOM % 5) % 6))
done

step "in a rebuild, after which one more member can be spared"
for first in 0 3; do
    unmount_pool
    wipe "$first"
    mount_pool -o rebuild_delay=0,rebuild_rate=4M
    wait_status '.rebuild.running'
    cut_power "rebuild-$first" $((first + 1))
done

assert_exit 0 hadafs scrub "$MNT"
assert_status '.scrub.damaged_files == 0'
unmount_pool
measured "${CUTS:-20} cuts, and 2 in rebuilds, lost none of $(jq .acknowledged ledger.json) acknowledged changes"
