#!/bin/bash
# The guide's commands work as written. scripts/test-install.sh runs those on installing and on NFS.
# seconds: 6
# shellcheck source=tests/shell/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/shell/lib/host.sh
source "$(dirname "$0")/lib/host.sh"
private_host
install_binary
overlay /var/log
PATH=/usr/local/bin:$PATH
assert_eq "$(grep '^## ' "$ROOT/docs/guide.md" | cut -c4- | paste -sd,)" \
    "Installing,On disks,Changing a pool,On NFS servers,Watching,Replacing a disk,Getting the files out,Choosing options" \
    "the sections, each of which needs a test,"

mount -t tmpfs mnt /mnt
for disk in /mnt/disk{1..9}; do new_disk "$disk" 64M; done
MNT=/mnt/pool

follow_guide "On disks" Watching
step "a disk dies, and a blank one takes its place"
umount --lazy /mnt/disk3
wait_until 20 grep -qs "member_lost: .*/mnt/disk3" /var/log/pool-events
new_disk /mnt/disk3 64M
follow_guide "Replacing a disk"
assert_status '.state == "healthy" and any(.members[]; .path == "/mnt/disk7/hadafs")'
follow_guide "Changing a pool"
assert_status '.state == "healthy" and .parity_shards == 3 and (.members | length) == 7'
follow_guide "Getting the files out" "Choosing options"
assert_same /usr/share/common-licenses /mnt/rescued/common-licenses
