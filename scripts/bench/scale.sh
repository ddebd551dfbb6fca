# How hadafs grows. A "small" pool with a tenth of the files or data, and a "large" one, take turns on the same disks.
# shellcheck shell=bash

# start_pair MIB: makes both pools, and mounts the large one.
start_pair() {
    start_with_disks "$1"
    fs detach
    DISKS=("${MEMBERS[@]}")
    find "${DISKS[@]}" -mindepth 1 -delete
    recreate small
    recreate large
    fs attach
}

stop_pair() {
    note_memory
    fs detach
    MEMBERS=("${DISKS[@]}")
    fs stop
}

choose() { MEMBERS=("${DISKS[@]/%//$1}"); }

recreate() {
    choose "$1"
    rm -rf "${MEMBERS[@]}"
    create_pool
}

# cold_mount COMMAND...: go_cold, noting the old daemon's peak memory and the new one's time to mount.
cold_mount() {
    note_memory
    fs detach
    "$@"
    drop_caches
    timed fs attach
    record "$SERIES-mount" "$ELAPSED"
}

note_memory() { record "$SERIES-memory" "$(awk '/^VmHWM/ { print $2 / 1024 }' "/proc/$DAEMON/status")"; }

MANY_FILES=(python3 -B "$ROOT/scripts/bench/many_files.py")

# time_files STAGE OPERATION FROM TO
time_files() {
    local figures mean longest
    figures=$("${MANY_FILES[@]}" "$2" "$MNT/files" "$FILES_PER_DIRECTORY" "${@:3}")
    read -r mean longest <<<"$figures"
    record "$SERIES-$2-$1" "$mean"
    record "$SERIES-longest" "$longest"
}

# fill COUNT: untimed, and on one core, which spares each request the waking of another. Remount afterwards.
fill() {
    taskset -apc 0 "$DAEMON" >/dev/null
    taskset -c 0 "${MANY_FILES[@]}" create "$MNT/files" "$FILES_PER_DIRECTORY" 0 "$1" >/dev/null
}

# grow_files SERIES FILES_PER_DIRECTORY
grow_files() {
    local round stage operation step=$((FILES / 20))
    local -A count=([small]=$((2 * step)) [large]=$((FILES - step)))
    SERIES=$1 FILES_PER_DIRECTORY=$2
    start_pair $((FILES / 256 + 2048))
    fill "${count[large]}"
    for ((round = 0; round < ROUNDS; round++)); do
        cold_mount recreate small
        fill "$step"
        count[large]=$((count[large] + step))
        # Each pool gains so many files that the time takes in the checkpoints that they cause.
        for stage in small large; do
            cold_mount choose "$stage"
            time_files "$stage" create $((count[$stage] - step)) "${count[$stage]}"
        done
        for operation in read list rename; do
            for stage in small large; do
                cold_mount choose "$stage"
                time_files "$stage" "$operation" 0 "${count[$stage]}"
            done
        done
    done
    stop_pair
}

scale_files() { grow_files files 1000; }
scale_directory() { grow_files directory $((100 * FILES)); }

# The small pool holds one file, and the large one ten. The last is written anew in each round.
scale_data() {
    local round part stage names mib=$((DATA_MIB / 10))
    SERIES=data
    fio --name=source --filename="$SOURCES/tenth" --size="${mib}M" --rw=write --bs=4k \
        --verify=crc32c --do_verify=0 --verify_state_save=0 >/dev/null
    start_pair $((DATA_MIB / 3 + 2048))
    for part in {0..8}; do cp "$SOURCES/tenth" "$MNT/part$part"; done
    for ((round = 0; round < ROUNDS; round++)); do
        for stage in small large; do
            cold_mount choose "$stage"
            rm -f "$MNT/part9"
            cold_mount true
            timed dd if="$SOURCES/tenth" of="$MNT/part9" bs=1M conv=fsync status=none
            record "data-write-$stage" "$(ratio "$ELAPSED * 1000000" "$mib")"

            cold_mount true
            timed dd if="$MNT/part9" of=/dev/null bs=1M status=none
            record "data-read-$stage" "$(ratio "$ELAPSED * 1000000" "$mib")"
            cmp "$SOURCES/tenth" "$MNT/part9"

            # One block in a hundred, so that cold caches warm equally at both sizes.
            cold_mount true
            names=("$MNT"/part?)
            run_fio read --filename="$(IFS=: && echo "${names[*]}")" --rw=randread --file_service_type=random \
                --number_ios=$((${#names[@]} * mib * 256 / 100))
            record "data-random-$stage" "$(ratio 1000000 "$IOPS")"
        done
    done
    stop_pair
}
