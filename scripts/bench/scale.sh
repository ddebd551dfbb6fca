# How hadafs grows: each figure is taken at a tenth of the final size ("small") and at the end ("large").
# shellcheck shell=bash

# cold_mount SERIES: go_cold, noting the old daemon's peak memory and the new one's time to mount.
cold_mount() {
    note_memory "$1"
    fs detach
    drop_caches
    timed fs attach
    record "$1-mount" "$ELAPSED"
}

note_memory() { record "$1-memory" "$(awk '/^VmHWM/ { print $2 / 1024 }' "/proc/$DAEMON/status")"; }

# many_files SERIES STAGE OPERATION FILES_PER_DIRECTORY FROM TO
many_files() {
    local figures mean longest
    figures=$(python3 -B "$ROOT/scripts/bench/many_files.py" "$3" "$MNT/files" "${@:4}")
    read -r mean longest <<<"$figures"
    record "$1-$3-$2" "$mean"
    record "$1-longest" "$longest"
}

# grow_files SERIES FILES_PER_DIRECTORY
grow_files() {
    local series=$1 width=$2 stage count made=0 operation
    start_with_disks $((FILES / 256 + 2048))
    for stage in small large; do
        if [[ $stage == small ]]; then count=$((FILES / 10)); else count=$FILES; fi
        # Creation is timed over the last half of the way, so that it takes in the checkpoints that it causes.
        many_files "$series" filling create "$width" "$made" $((count / 2))
        many_files "$series" "$stage" create "$width" $((count / 2)) "$count"
        made=$count
        for operation in read list rename; do
            cold_mount "$series"
            many_files "$series" "$stage" "$operation" "$width" 0 "$count"
        done
    done
    note_memory "$series"
    fs detach
    fs stop
}

scale_files() { grow_files files 1000; }
scale_directory() { grow_files directory "$FILES"; }

# The pool grows by ten files, each a tenth of the whole.
scale_data() {
    local part stage names mib=$((DATA_MIB / 10))
    fio --name=source --filename="$SOURCES/tenth" --size="${mib}M" --rw=write --bs=4k \
        --verify=crc32c --do_verify=0 --verify_state_save=0 >/dev/null
    start_with_disks $((DATA_MIB / 3 + 2048))
    for part in {0..9}; do
        case $part in 0) stage=small ;; 9) stage=large ;; *) stage= ;; esac
        if [[ $stage ]]; then cold_mount data; fi
        timed dd if="$SOURCES/tenth" of="$MNT/part$part" bs=1M conv=fsync status=none
        [[ $stage ]] || continue
        record "data-write-$stage" "$(ratio "$ELAPSED * 1000000" "$mib")"

        cold_mount data
        timed dd if="$MNT/part$part" of=/dev/null bs=1M status=none
        record "data-read-$stage" "$(ratio "$ELAPSED * 1000000" "$mib")"
        cmp "$SOURCES/tenth" "$MNT/part$part"

        cold_mount data
        names=$(printf '%s:' "$MNT"/part?)
        run_fio read --filename="${names%:}" --rw=randread --file_service_type=random \
            --runtime="$RANDOM_SECONDS" --io_size="$((mib * 128))k"
        record "data-random-$stage" "$(ratio 1000000 "$IOPS")"
    done
    note_memory data
    fs detach
    fs stop
}
