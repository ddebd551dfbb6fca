# How to run each filesystem at $MNT. For the one named by $FS:
#
#   fs start         makes and mounts it          fs sync      makes everything durable
#   fs detach        unmounts, losing its caches  fs attach    mounts again
#   fs stop          after detach: ends it        fs lose N    after detach: destroys member N
#   fs rebuild       regenerates member 0
#
# All run with their default options, but for what they need to work here.
# shellcheck shell=bash

FS=hadafs
MEMBER_COUNT=6 PARITY=2 # Only hadafs runs in other shapes.
DEVICES=()

fs() { "${FS/-/_}_$1" "${@:2}"; }

# start_with_disks MIB
start_with_disks() {
    DISK_MIB=$1
    fs start
}

# The peers are unpacked, not installed: only this mount namespace sees them and their state.
lay_peers_over_host() {
    mkdir etc-upper etc-work
    mount -t overlay -o "lowerdir=$PEER_TREE/usr:/usr" peers /usr
    mount -t overlay -o "lowerdir=$PEER_TREE/etc:/etc,upperdir=$WORK/etc-upper,workdir=$WORK/etc-work" peers /etc
    mount -t tmpfs state /var/lib
    mount -t tmpfs state /var/log
    mount -t tmpfs state /run
    mkdir /run/lock
    ip link set lo up
}

## Storage

# add_device INDEX. A descriptor holds the device, which is marked to detach itself, so none outlives the run.
HOLDERS=()
add_device() {
    local holder image=${MEMBERS[$1]}.img
    truncate -s "${DISK_MIB}M" "$image"
    # Direct I/O keeps the host's page cache from answering for the device.
    DEVICES[$1]=$(losetup --find --show --direct-io=on "$image")
    exec {holder}<"${DEVICES[$1]}"
    HOLDERS[$1]=$holder
    losetup --detach "${DEVICES[$1]}"
}

new_devices() {
    local index
    new_members "$MEMBER_COUNT"
    for index in "${!MEMBERS[@]}"; do add_device "$index"; done
}

new_directories() {
    local index
    if [[ $STORAGE == dirs ]]; then
        new_members "$MEMBER_COUNT"
        return
    fi
    new_devices
    for index in "${!MEMBERS[@]}"; do
        mkfs.ext4 -q -b 4096 -m 0 -E lazy_journal_init=1,nodiscard "${DEVICES[index]}"
        mount -o noinit_itable "${DEVICES[index]}" "${MEMBERS[index]}"
        rmdir "${MEMBERS[index]}/lost+found"
    done
}

sync_directories() {
    local dir pids=()
    for dir in "${MEMBERS[@]}"; do
        sync -f "$dir" &
        pids+=($!)
    done
    for dir in "${pids[@]}"; do wait "$dir"; done
}

remove_storage() {
    local dir holder
    for dir in "${MEMBERS[@]}" "${MEMBERS[@]/%/.real}"; do
        while is_mounted "$dir"; do wait_until 10 umount "$dir"; done
    done
    for holder in "${HOLDERS[@]}"; do exec {holder}<&-; done
    HOLDERS=() DEVICES=()
    rm -rf --one-file-system "${MEMBERS[0]%/*}"
    sync
}

## hadafs

hadafs_start() {
    new_directories
    create_pool --parity "$PARITY"
    HADAFS_OPTIONS=()
    hadafs_attach
}
hadafs_attach() { mount_pool "${HADAFS_OPTIONS[@]}"; }
hadafs_detach() { unmount_pool; }
hadafs_stop() { remove_storage; }
# syncfs never reaches a FUSE daemon, but any fsync commits the whole pool.
hadafs_sync() { sync "$MNT"; }
hadafs_lose() {
    find "${MEMBERS[$1]}" -mindepth 1 -delete
    HADAFS_OPTIONS=(-o rebuild=manual)
}
hadafs_rebuild() { hadafs rebuild "$MNT" >>"$LOG" 2>&1; }
hadafs_start_behind_rig() {
    new_directories
    flaky rig {0..5}
    create_pool
    HADAFS_OPTIONS=()
    hadafs_attach
}

## mergerfs

mergerfs_start() {
    new_directories
    mergerfs_attach
}
mergerfs_attach() {
    local IFS=:
    mergerfs -f -o minfreespace=1M "${MEMBERS[*]}" "$MNT" &
    DAEMON=$!
    wait_until 10 is_mounted
}
mergerfs_detach() {
    umount "$MNT"
    wait "$DAEMON"
}
mergerfs_stop() { remove_storage; }
mergerfs_sync() { sync_directories; }

## btrfs

btrfs_start() {
    new_devices
    mkfs.btrfs -q --nodiscard -d raid6 -m raid1c3 "${DEVICES[@]}" >>peers.log 2>&1
    BTRFS_OPTIONS=nodiscard
    btrfs_attach
}
btrfs_attach() { mount -t btrfs -o "$BTRFS_OPTIONS$(printf ',device=%s' "${DEVICES[@]}")" "${DEVICES[5]}" "$MNT"; }
btrfs_detach() { umount "$MNT"; }
btrfs_stop() {
    btrfs device scan --forget "${DEVICES[5]}"
    remove_storage
}
btrfs_sync() { sync -f "$MNT"; }
btrfs_lose() {
    btrfs device scan --forget "${DEVICES[5]}" 2>>peers.log || true
    wipefs -qa --force "${DEVICES[$1]}"
    BLANK_DEVICE=${DEVICES[$1]}
    unset "DEVICES[$1]"
    BTRFS_OPTIONS=nodiscard,degraded
}
btrfs_rebuild() {
    btrfs replace start -B -f --nodiscard 1 "$BLANK_DEVICE" "$MNT" >>peers.log
    DEVICES[0]=$BLANK_DEVICE
}

## zfs-fuse

zfs_fuse_start() {
    new_devices
    rm -rf /run/zfs-fuse.pid /var/lib/zfs
    mkdir /var/lib/zfs
    zfs-fuse --no-daemon --no-kstat-mount --pidfile /run/zfs-fuse.pid >>peers.log 2>&1 &
    DAEMON=$!
    wait_until 20 zpool list >>peers.log 2>&1
    # A directory of links keeps import from opening any other device.
    mkdir "${MEMBERS[0]}/devices"
    ln -s "${DEVICES[@]}" "${MEMBERS[0]}/devices"
    zpool create -m "$MNT" bench raidz2 "${MEMBERS[0]}"/devices/* >>peers.log 2>&1
}
zfs_fuse_attach() { zpool import -d "${MEMBERS[0]}/devices" bench; }
zfs_fuse_detach() { wait_until 20 zpool export bench 2>>peers.log; }
zfs_fuse_stop() {
    kill_daemon
    remove_storage
}
# Setting a property waits for the open transaction group.
zfs_fuse_sync() { zfs set "bench:synced=$EPOCHREALTIME" bench; }

## GlusterFS

glusterfs_start() {
    new_directories
    echo '127.0.1.1 bench' >/etc/hosts
    rm -rf /var/lib/glusterd
    mkdir -p /var/lib/glusterd /var/log/glusterfs
    glusterd --no-daemon >>peers.log 2>&1 &
    DAEMON=$!
    wait_until 30 gluster_do volume list
    gluster_do volume create bench disperse 6 redundancy 2 "${MEMBERS[@]/#/bench:}" force
    gluster_do volume start bench
    glusterfs_attach
}
gluster_do() { gluster --mode=script "$@" >>peers.log 2>&1; }
glusterfs_attach() {
    glusterfs --volfile-server=bench --volfile-id=bench "$MNT"
    wait_until 30 stat "$MNT" >/dev/null
}
glusterfs_detach() { umount "$MNT"; }
glusterfs_stop() {
    gluster_do volume stop bench
    kill_daemon
    remove_storage
}
glusterfs_sync() { sync_directories; }
